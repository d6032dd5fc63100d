"""The camera model, for use inside kernels. `camera` is a record of `camera_table`."""

import numpy as np

from nodes.shared.numerics.kernel import Record, inlined, leaf
from stream.messages import Array

NEWTON_STEPS = 8  # Each doubles the correct digits, so a pixel that needs more has no inverse.
CONVERGED_PX = 1e-6
PROBE_PX = 1e-3  # the steps of finite differences: small beside any curvature, and large beside rounding
TINY_RADIUS = 1e-12  # focal lengths, so that the axis itself divides by no zero
PROBE_M = 1e-4
VIEW_WEIGHT_GATES = 0.5  # what it costs to leave out a view of weight 1, so that a light one goes first
MAX_COST_GATES = 1e9  # stands for an infinite residual, so that weights still break the tie


@inlined
def pinhole(camera: Record, x: float, y: float, z: float) -> tuple[float, float, float]:
    """The undistorted pixel of a point, and its depth."""
    p = camera.projection
    depth = p[2, 0] * x + p[2, 1] * y + p[2, 2] * z + p[2, 3]
    u = p[0, 0] * x + p[0, 1] * y + p[0, 2] * z + p[0, 3]
    v = p[1, 0] * x + p[1, 1] * y + p[1, 2] * z + p[1, 3]
    return u / depth, v / depth, depth


@leaf
def distort(camera: Record, u: float, v: float) -> tuple[float, float]:
    """OpenCV's radial and tangential model, or its fisheye; NaN beyond the radius at which it folds back."""
    fx, fy, cx, cy, k1, k2, p1, p2, k3 = _lens_terms(camera.lens)
    x = (u - cx) / fx
    y = (v - cy) / fy
    r2 = x * x + y * y
    if r2 >= camera.lens_limit:
        return np.nan, np.nan
    if camera.is_fisheye:
        radius = np.sqrt(r2) + TINY_RADIUS
        radial = _bent_angle(camera.lens, np.arctan(radius)) / radius
        return fx * x * radial + cx, fy * y * radial + cy
    radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
    bent_x = x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
    bent_y = y * radial + 2 * p2 * x * y + p1 * (r2 + 2 * y * y)
    return fx * bent_x + cx, fy * bent_y + cy


@leaf
def _bent_angle(lens: Array, angle: float) -> float:
    square = angle * angle
    return angle * (1 + square * (lens[4] + square * (lens[5] + square * (lens[6] + square * lens[7]))))


@leaf
def _undistort_fisheye(camera: Record, column: float, row: float) -> tuple[float, float]:
    """Newton's method on the angle from the axis, as the pinhole's pixel runs off to infinity."""
    fx, fy, cx, cy, k1, k2, k3, k4, _ = _lens_terms(camera.lens)
    angle = bent = np.sqrt(((column - cx) / fx) ** 2 + ((row - cy) / fy) ** 2) + TINY_RADIUS
    for _ in range(NEWTON_STEPS):
        square = angle * angle
        slope = 1 + square * (3 * k1 + square * (5 * k2 + square * (7 * k3 + square * 9 * k4)))
        angle += (bent - _bent_angle(camera.lens, angle)) / slope
    is_found = abs(fx * (bent - _bent_angle(camera.lens, angle))) < CONVERGED_PX
    if not (is_found and 0 < angle < np.arctan(np.sqrt(camera.lens_limit))):
        return np.nan, np.nan
    stretch = np.tan(angle) / bent
    return cx + stretch * (column - cx), cy + stretch * (row - cy)


@leaf
def _lens_terms(lens: Array) -> tuple[float, ...]:
    """A tuple unpacks for nothing, where an array would have its length checked."""
    return lens[0], lens[1], lens[2], lens[3], lens[4], lens[5], lens[6], lens[7], lens[8]


@leaf
def undistort(camera: Record, column: float, row: float) -> tuple[float, float]:
    """Newton's method, with a Jacobian by finite differences; NaN where the lens model cannot be inverted."""
    if camera.is_fisheye:
        return _undistort_fisheye(camera, column, row)
    u = column
    v = row
    for _ in range(NEWTON_STEPS):
        x, y = distort(camera, u, v)
        error_x = column - x
        error_y = row - y
        if abs(error_x) + abs(error_y) < CONVERGED_PX:
            return u, v
        x_after_u, y_after_u = distort(camera, u + PROBE_PX, v)
        x_after_v, y_after_v = distort(camera, u, v + PROBE_PX)
        dx_du = x_after_u - x
        dx_dv = x_after_v - x
        dy_du = y_after_u - y
        dy_dv = y_after_v - y
        scale = PROBE_PX / (dx_du * dy_dv - dx_dv * dy_du)
        u += scale * (dy_dv * error_x - dx_dv * error_y)
        v += scale * (dx_du * error_y - dy_du * error_x)
    return np.nan, np.nan


@leaf
def project(camera: Record, x: float, y: float, z: float) -> tuple[float, float]:
    """The pixel of a point, lens and all; NaN behind the camera."""
    u, v, depth = pinhole(camera, x, y, z)
    return distort(camera, u, v) if depth > 0 else (np.nan, np.nan)


@leaf
def is_inside(camera: Record, xyz: Array, margin_px: float) -> bool:
    column, row = project(camera, xyz[0], xyz[1], xyz[2])
    return margin_px <= column <= camera.size[0] - 1 - margin_px and margin_px <= row <= camera.size[1] - 1 - margin_px


@inlined
def pinhole_jacobian(camera: Record, xyz: Array, jacobian: Array) -> tuple[float, float, float]:
    """As `pinhole`, and fills in (2, 3): undistorted pixels per metre."""
    u, v, depth = pinhole(camera, xyz[0], xyz[1], xyz[2])
    for i in range(3):
        jacobian[0, i] = (camera.projection[0, i] - u * camera.projection[2, i]) * (1 / depth)
        jacobian[1, i] = (camera.projection[1, i] - v * camera.projection[2, i]) * (1 / depth)
    return u, v, depth


@leaf
def local_projection(camera: Record, xyz: Array, axes: Array, jacobian: Array) -> tuple[float, float]:
    """The pixel of `xyz`, lens and all; fills in (2, 3): pixels per metre along each column of `axes`."""
    column, row = project(camera, xyz[0], xyz[1], xyz[2])
    for i in range(3):
        x = xyz[0] + PROBE_M * axes[0, i]
        y = xyz[1] + PROBE_M * axes[1, i]
        z = xyz[2] + PROBE_M * axes[2, i]
        moved_column, moved_row = project(camera, x, y, z)
        jacobian[0, i] = (moved_column - column) / PROBE_M
        jacobian[1, i] = (moved_row - row) / PROBE_M
    return column, row


@leaf
def triangulate(cameras: Array, pixels: Array, xyz: Array) -> float:
    """Fills in the point nearest to the rays of `pixels` (cameras, 2; undistorted; NaN if unseen).

    A third column, if there is one, weighs each view.

    Linear least squares, then again with each view divided by its depth, which makes the errors pixels.
    Returns sqrt(sum of squared pixel errors / (2n - 3)); infinite if the point is behind a camera.
    """
    for by_depth in (False, True):
        _intersect_rays(cameras, pixels, xyz, by_depth)
    squares = 0.0
    freedom = -3
    for camera in range(len(cameras)):
        if not np.isnan(pixels[camera, 0]):
            u, v, depth = pinhole(cameras[camera], xyz[0], xyz[1], xyz[2])
            if not depth > 0:
                return np.inf
            squares += (u - pixels[camera, 0]) ** 2
            squares += (v - pixels[camera, 1]) ** 2
            freedom += 2
    return np.sqrt(squares / freedom) if freedom > 0 else np.inf


@leaf
def _intersect_rays(cameras: Array, pixels: Array, xyz: Array, by_depth: bool) -> None:
    """Each axis of each pixel gives a plane, (x, y, z) . point = b. Fills in the point that fits them best.

    With `by_depth`, a view is divided by the depth of the point that `xyz` holds. The normal equations are summed
    in scalars and solved by cofactors, as this runs for many pairs of bodies and can allocate nothing.
    """
    xx = xy = xz = yy = yz = zz = 0.0
    bx = by = bz = 0.0
    for camera in range(len(cameras)):
        if np.isnan(pixels[camera, 0]):
            continue
        weight = 1.0
        if by_depth:
            weight /= pinhole(cameras[camera], xyz[0], xyz[1], xyz[2])[2]
        if pixels.shape[1] > 2:
            weight *= pixels[camera, 2]
        p = cameras[camera].projection
        for axis in range(2):
            seen = pixels[camera, axis]
            x = weight * (p[axis, 0] - seen * p[2, 0])
            y = weight * (p[axis, 1] - seen * p[2, 1])
            z = weight * (p[axis, 2] - seen * p[2, 2])
            b = weight * (seen * p[2, 3] - p[axis, 3])
            xx += x * x
            xy += x * y
            xz += x * z
            yy += y * y
            yz += y * z
            zz += z * z
            bx += x * b
            by += y * b
            bz += z * b
    xyz[0], xyz[1], xyz[2] = _solve_symmetric((xx, xy, xz, yy, yz, zz), bx, by, bz)


@leaf
def _solve_symmetric(upper: tuple[float, ...], bx: float, by: float, bz: float) -> tuple[float, float, float]:
    """Solves a 3 x 3 system, given its upper triangle row by row."""
    xx, xy, xz, yy, yz, zz = upper
    cofactor_xx = yy * zz - yz * yz
    cofactor_xy = xz * yz - xy * zz
    cofactor_xz = xy * yz - xz * yy
    cofactor_yy = xx * zz - xz * xz
    cofactor_yz = xy * xz - xx * yz
    cofactor_zz = xx * yy - xy * xy
    determinant = xx * cofactor_xx + xy * cofactor_xy + xz * cofactor_xz
    x = (cofactor_xx * bx + cofactor_xy * by + cofactor_xz * bz) / determinant
    y = (cofactor_xy * bx + cofactor_yy * by + cofactor_yz * bz) / determinant
    z = (cofactor_xz * bx + cofactor_yz * by + cofactor_zz * bz) / determinant
    return x, y, z


@leaf
def triangulate_robustly(cameras: Array, pixels: Array, gate_px: float, xyz: Array) -> tuple[float, int]:
    """As `triangulate`, but while the views disagree, the one without which the rest agree best becomes NaN.

    Of pairs that agree, the weightier wins. Returns the residual and the number of views; NaN and 0 for no point.
    """
    views = 0
    for camera in range(len(cameras)):
        if not np.isnan(pixels[camera, 0]):
            views += 1
    while views >= 2:
        residual = triangulate(cameras, pixels, xyz)
        if residual <= gate_px:
            return residual, views
        pixels[_worst_view(cameras, pixels, gate_px, xyz), 0] = np.nan
        views -= 1
    xyz[:] = np.nan
    return np.nan, 0


@leaf
def _worst_view(cameras: Array, pixels: Array, gate_px: float, xyz: Array) -> int:
    """Leaves out each view in turn. `xyz` is scratch."""
    worst = -1
    least_cost = np.inf
    for camera in range(len(cameras)):
        column = pixels[camera, 0]
        if np.isnan(column):
            continue
        pixels[camera, 0] = np.nan
        cost = min(triangulate(cameras, pixels, xyz) / gate_px, MAX_COST_GATES) + VIEW_WEIGHT_GATES * pixels[camera, 2]
        pixels[camera, 0] = column
        if worst < 0 or cost < least_cost:
            worst = camera
            least_cost = cost
    return worst
