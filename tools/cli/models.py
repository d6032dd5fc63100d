"""Subcommands that make and use landmark models."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from stream.errors import InputError
from tools.cli.options import file_option

app = typer.Typer()


class Method(StrEnum):
    cnn = "cnn"
    parts = "parts"
    linear = "linear"


@app.command()
def train(
    to: Annotated[Path, Option(metavar="MODEL", help="The folder for the model.")],
    labels: Annotated[
        Path | None, Argument(metavar="LABELS.csv", help="DeepLabCut's table of labels, or a recording to adapt to.")
    ] = None,
    method: Annotated[Method, Option(help="parts needs no torch; linear is a baseline.")] = Method.cnn,
    seed: Annotated[int, Option(min=0)] = 0,
    steps: Annotated[int | None, Option(min=1, help="Of a network's training; by default, by the labels.")] = None,
    simulated: Annotated[str | None, Option(metavar="SPECIES", help="Learn from the simulator instead.")] = None,
    start: Annotated[
        str | None, Option("--from", metavar="MODEL", help="The network to adapt; by default, that for bats.")
    ] = None,
) -> None:
    """Learn an animal's landmarks from labelled frames, or from a recording without labels."""
    from tools.train import session

    if labels and labels.is_dir() and not simulated:
        from tools.train.adapt import adapt

        if method is not Method.cnn:
            raise InputError(f"--method {method.value}: needs LABELS.csv; leave it out to learn from a recording")
        print(*adapt(labels, start, to, seed, steps), sep="\n")
    elif start:
        raise InputError("--from: adapts a network to a recording; give the recording's folder, or leave it out")
    elif labels and not simulated:
        print(*session.train(labels, to, method.value, seed, steps), sep="\n")
    elif simulated and not labels and method is Method.cnn:
        from tools.train.simulated import train_on_simulator

        print(train_on_simulator(simulated, to, seed, steps))
    else:
        raise InputError("give either LABELS.csv, or a recording, or --simulated SPECIES to learn from the simulator")


@app.command()
def predict(
    model: Annotated[str, Argument(metavar="MODEL")],
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Images.")],
    to: Annotated[Path, file_option("FILE.csv")],
) -> None:
    """Find landmarks in still images, as a DeepLabCut table."""
    from nodes.landmarks.model import model_folder
    from tools.shared.sheets import write_whole
    from tools.train import session

    write_whole(to, session.predict(model_folder(model), folder), keep_old=True)
    print(to)
