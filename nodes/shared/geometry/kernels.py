"""The camera model, for use inside kernels. `camera` is a record of `camera_table`."""

import numpy as np

from nodes.shared.numerics.kernel import Record, leaf
from stream.messages import Array

NEWTON_STEPS = 8
PROBE_M = 1e-4


@leaf
def pinhole(camera: Record, x: float, y: float, z: float) -> tuple[float, float, float]:
    """The undistorted pixel of a point, and its depth."""
    p = camera.projection
    depth = p[2, 0] * x + p[2, 1] * y + p[2, 2] * z + p[2, 3]
    u = p[0, 0] * x + p[0, 1] * y + p[0, 2] * z + p[0, 3]
    v = p[1, 0] * x + p[1, 1] * y + p[1, 2] * z + p[1, 3]
    return u / depth, v / depth, depth


@leaf
def distort(camera: Record, u: float, v: float) -> tuple[float, float]:
    lens = camera.lens
    x, y = (u - lens[2]) / lens[0], (v - lens[3]) / lens[1]
    r2 = x * x + y * y
    if r2 >= camera.lens_limit:
        return np.nan, np.nan
    radial = 1 + r2 * (lens[4] + r2 * (lens[5] + r2 * lens[8]))
    bent_x = x * radial + 2 * lens[6] * x * y + lens[7] * (r2 + 2 * x * x)
    bent_y = y * radial + 2 * lens[7] * x * y + lens[6] * (r2 + 2 * y * y)
    return lens[0] * bent_x + lens[2], lens[1] * bent_y + lens[3]


@leaf
def undistort(camera: Record, column: float, row: float) -> tuple[float, float]:
    """Newton's method; NaN where the lens model cannot be inverted."""
    u, v = column, row
    for _ in range(NEWTON_STEPS):
        x, y = distort(camera, u, v)
        if abs(x - column) + abs(y - row) < 1e-6:
            return u, v
        xu, yu = distort(camera, u + 1e-3, v)
        xv, yv = distort(camera, u, v + 1e-3)
        a, b, c, d = xu - x, xv - x, yu - y, yv - y
        scale = 1e-3 / (a * d - b * c)
        u, v = u + scale * (d * (column - x) - b * (row - y)), v + scale * (a * (row - y) - c * (column - x))
    return np.nan, np.nan


@leaf
def project(camera: Record, x: float, y: float, z: float) -> tuple[float, float]:
    u, v, depth = pinhole(camera, x, y, z)
    return distort(camera, u, v) if depth > 0 else (np.nan, np.nan)


@leaf
def is_inside(camera: Record, xyz: Array, margin_px: float) -> bool:
    column, row = project(camera, xyz[0], xyz[1], xyz[2])
    return margin_px <= column <= camera.size[0] - 1 - margin_px and margin_px <= row <= camera.size[1] - 1 - margin_px


@leaf
def pinhole_jacobian(camera: Record, xyz: Array, jacobian: Array) -> tuple[float, float, float]:
    """As `pinhole`, and fills in (2, 3): undistorted pixels per metre."""
    u, v, depth = pinhole(camera, xyz[0], xyz[1], xyz[2])
    for i in range(3):
        jacobian[0, i] = (camera.projection[0, i] - u * camera.projection[2, i]) / depth
        jacobian[1, i] = (camera.projection[1, i] - v * camera.projection[2, i]) / depth
    return u, v, depth


@leaf
def local_projection(camera: Record, xyz: Array, axes: Array, jacobian: Array) -> tuple[float, float]:
    """The pixel of `xyz`, lens and all; fills in (2, 3): pixels per metre along each column of `axes`."""
    column, row = project(camera, xyz[0], xyz[1], xyz[2])
    for i in range(3):
        x, y, z = xyz[0] + PROBE_M * axes[0, i], xyz[1] + PROBE_M * axes[1, i], xyz[2] + PROBE_M * axes[2, i]
        moved_column, moved_row = project(camera, x, y, z)
        jacobian[0, i], jacobian[1, i] = (moved_column - column) / PROBE_M, (moved_row - row) / PROBE_M
    return column, row


@leaf
def triangulate(cameras: Array, pixels: Array, xyz: Array) -> float:
    """Fills in the point nearest to the rays of `pixels` (cameras, 2; undistorted; NaN if unseen).

    A third column, if there is one, weighs each view.

    Linear least squares, then again with each view divided by its depth, which makes the errors pixels.
    Returns sqrt(sum of squared pixel errors / (2n - 3)); infinite if the point is behind a camera.
    """
    for weighted in range(2):
        xx = xy = xz = yy = yz = zz = bx = by = bz = 0.0
        for c in range(len(cameras)):
            if np.isnan(pixels[c, 0]):
                continue
            p = cameras[c].projection
            weight = 1.0 / pinhole(cameras[c], xyz[0], xyz[1], xyz[2])[2] if weighted else 1.0
            weight *= pixels[c, 2] if pixels.shape[1] > 2 else 1.0
            for k in range(2):
                x, y = weight * (p[k, 0] - pixels[c, k] * p[2, 0]), weight * (p[k, 1] - pixels[c, k] * p[2, 1])
                z, b = weight * (p[k, 2] - pixels[c, k] * p[2, 2]), weight * (pixels[c, k] * p[2, 3] - p[k, 3])
                xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
                bx, by, bz = bx + x * b, by + y * b, bz + z * b
        cx, cy, cz = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        determinant, across = xx * cx + xy * cy + xz * cz, xy * xz - xx * yz
        xyz[0] = (cx * bx + cy * by + cz * bz) / determinant
        xyz[1] = (cy * bx + (xx * zz - xz * xz) * by + across * bz) / determinant
        xyz[2] = (cz * bx + across * by + (xx * yy - xy * xy) * bz) / determinant
    total, freedom = 0.0, -3
    for c in range(len(cameras)):
        if not np.isnan(pixels[c, 0]):
            u, v, depth = pinhole(cameras[c], xyz[0], xyz[1], xyz[2])
            if not depth > 0:
                return np.inf
            total, freedom = total + (u - pixels[c, 0]) ** 2 + (v - pixels[c, 1]) ** 2, freedom + 2
    return np.sqrt(total / freedom) if freedom > 0 else np.inf


@leaf
def triangulate_robustly(cameras: Array, pixels: Array, gate_px: float, xyz: Array) -> tuple[float, int]:
    """As `triangulate`, but while the views disagree, the one without which the rest agree best becomes NaN.

    Of pairs that agree, the weightier wins. Returns the residual and the number of views; NaN and 0 for no point.
    """
    views = 0
    for c in range(len(cameras)):
        views += not np.isnan(pixels[c, 0])
    while views >= 2:
        residual = triangulate(cameras, pixels, xyz)
        if residual <= gate_px:
            return residual, views
        worst, least = -1, np.inf
        for c in range(len(cameras)):
            if not np.isnan(pixels[c, 0]):
                kept, pixels[c, 0] = pixels[c, 0], np.nan
                cost = min(triangulate(cameras, pixels, xyz) / gate_px, 1e9) + 0.5 * pixels[c, 2]
                pixels[c, 0] = kept
                if worst < 0 or cost < least:
                    worst, least = c, cost
        pixels[worst, 0], views = np.nan, views - 1
    xyz[:] = np.nan
    return np.nan, 0
