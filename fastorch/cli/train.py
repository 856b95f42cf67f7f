"""`fastorch train`."""

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", help="a TOML file; see docs/training.md")
    parser.add_argument("--out", metavar="FOLDER", help="the run's folder (default runs/NAME)")
    parser.epilog = "The same command resumes a run that was stopped."


def run(arguments: argparse.Namespace) -> None:
    from fastorch.io.config import read_config, run_folder
    from fastorch.learning.checkpoint import MODEL_FILE
    from fastorch.learning.training import train

    folder = run_folder(read_config(arguments.config, "")[0]["name"], arguments.out)
    finished = (folder / MODEL_FILE).exists()
    train(arguments.config, folder, progress=True)
    state = "This run had already finished" if finished else "Training has finished"
    print(
        f"{state}. The model is {folder / MODEL_FILE}; for its logs: tensorboard --logdir {folder}"
    )
