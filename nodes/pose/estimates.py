"""An animal's published row: its attitude and landmarks, with their error bars."""

from typing import NamedTuple

import numpy as np

from nodes.pose.colony import sharpness
from nodes.pose.error_bars import error_bars
from nodes.pose.figure import (
    ARM,
    ASYMMETRY,
    HAND,
    PITCH,
    ROLL,
    SIZE,
    UP,
    WING_FORWARD,
    YAW,
    X,
    bend,
    fill_axes,
    fill_bones,
)
from nodes.pose.state import PHASE, RATE, Model
from nodes.pose.stroke import own_figure
from nodes.shared.numerics.kernel import Record, leaf
from stream.messages import Array

TAIL_LEAD = 0.45  # of the sensor's tail, by which an outline is ahead of the picture's mean time
# Wings are left empty unless they fit better than wings that never move, and have a smaller error than those would.
MIN_ADVANTAGE = 0.012  # in the mean loss
MAX_TIPS_ERROR = 0.37  # spans
MAX_NOISE = 3.0  # times the usual: the colony's outlines are then not those of wings, and fit them only by chance


class Landmarks(NamedTuple):
    points: Array  # as `wing_points` gives them
    sides: Array  # 1 on the left wing, -1 on the right, and 0 on the body


class Estimates(NamedTuple):
    """The fields of `Poses`, in float32. A row stays NaN for a track without a pose."""

    quaternion: Array
    elbow_deg: Array
    wrist_deg: Array
    span_m: Array
    landmarks: Array
    orientation_error_deg: Array
    wingtip_error_m: Array
    phase: Array
    gliding: Array


def unknown_estimates(rows: int, landmarks: int) -> Estimates:
    shapes = {"quaternion": (rows, 4), "landmarks": (rows, landmarks, 3)}
    return Estimates(*(np.full(shapes.get(name, rows), np.nan, np.float32) for name in Estimates._fields))


@leaf
def publish(
    model: Model, animal: Record, moment: Record, state: Array, xyz: Array, marks: Landmarks, out: Estimates, row: int
) -> None:
    """`state` is the smoothed one, and is used up."""
    work = model.work
    figure = work.figure
    if not moment.gliding:
        state[PHASE] -= TAIL_LEAD * max(model.colony.tail_s, 0.0) * state[RATE + PHASE]
    own_figure(model.colony.cycle, state, work)
    figure[WING_FORWARD] *= sharpness(model.colony)  # A smear moves the outline along the path, and not the wings.
    orientation_error, tips_error = error_bars(model, animal, moment)
    fill_axes(state[ROLL], state[PITCH], state[YAW], work.axes)
    _fill_quaternion(state, out.quaternion[row])
    out.orientation_error_deg[row] = np.degrees(orientation_error)
    _place(model, xyz, marks, 0, out.landmarks[row])
    if animal.advantage < MIN_ADVANTAGE or model.colony.noise > MAX_NOISE or not tips_error < MAX_TIPS_ERROR:
        return

    out.wingtip_error_m[row] = tips_error * model.species.span_m
    out.elbow_deg[row] = np.degrees(figure[ARM + UP])
    out.wrist_deg[row] = np.degrees(figure[HAND + UP] - figure[ARM + UP])
    out.span_m[row] = figure[SIZE] * model.species.span_m
    out.gliding[row] = moment.gliding
    if not moment.gliding:
        out.phase[row] = (state[PHASE] - model.colony.top_phase) % 1.0
    for side, raised in ((1, figure[ASYMMETRY]), (-1, np.float32(-2) * figure[ASYMMETRY])):  # from the side before
        figure[ARM + UP] += raised
        figure[HAND + UP] += raised
        _place(model, xyz, marks, side, out.landmarks[row])


@leaf
def _fill_quaternion(state: Array, out: Array) -> None:
    cos_yaw, sin_yaw = np.cos(state[YAW] / 2), np.sin(state[YAW] / 2)
    cos_pitch, sin_pitch = np.cos(state[PITCH] / 2), -np.sin(state[PITCH] / 2)
    cos_roll, sin_roll = np.cos(state[ROLL] / 2), np.sin(state[ROLL] / 2)
    out[0] = cos_roll * cos_pitch * cos_yaw + sin_roll * sin_pitch * sin_yaw
    out[1] = sin_roll * cos_pitch * cos_yaw - cos_roll * sin_pitch * sin_yaw
    out[2] = cos_roll * sin_pitch * cos_yaw + sin_roll * cos_pitch * sin_yaw
    out[3] = cos_roll * cos_pitch * sin_yaw - sin_roll * sin_pitch * cos_yaw


@leaf
def _place(model: Model, xyz: Array, marks: Landmarks, side: int, world: Array) -> None:
    """The landmarks of one side, or of the body."""
    work = model.work
    axes = work.axes
    if side:
        fill_bones(work.figure, work.bones)
    for mark in range(len(marks.sides)):
        if marks.sides[mark] == side:
            point = marks.points[mark]
            x, y, z = point[X], np.float32(0), np.float32(0)
            if side:
                x, y, z = bend(work.figure, work.bones, model.species.span_m, point, 0.0)
            for axis in range(3):
                offset = axes[axis, 0] * x + axes[axis, 1] * y * side + axes[axis, 2] * z
                world[mark, axis] = xyz[axis] + work.figure[SIZE] * offset
