"""From silhouettes to articulated 3D poses."""
