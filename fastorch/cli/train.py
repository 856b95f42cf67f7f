"""`fastorch train`: train a position predictor from a TOML file."""

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument(
        "config", help="a TOML file, whose keys help(fastorch.train) lists in Python"
    )
    parser.add_argument("--out", metavar="FOLDER", help="the run's folder (default runs/NAME)")
    parser.add_argument(
        "--model", metavar="FILE.py:CLASS", help="train this torch module of your own instead"
    )
    parser.add_argument(
        "--device", metavar="NAME", help="the torch device to train on, such as cuda"
    )
    parser.epilog = (
        "The same command resumes a run that was stopped, and with more steps extends one that "
        "has finished. For several processes: torchrun --nproc-per-node 2 -m fastorch train ..."
    )


def run(arguments: argparse.Namespace) -> None:
    """Train or resume the run, and print where its model is."""
    from fastorch.config.tables import read_config, run_folder
    from fastorch.learning.checkpoint import MODEL_FILE
    from fastorch.learning.training.loop import train
    from fastorch.learning.training.processes import rank

    folder = run_folder(read_config(arguments.config, "")[0]["name"], arguments.out)
    file = folder / MODEL_FILE
    before = file.stat().st_mtime_ns if file.exists() else None
    train(arguments.config, folder, progress=True, model=arguments.model, device=arguments.device)
    if not rank():
        untouched = before == file.stat().st_mtime_ns
        state = "This run had already finished" if untouched else "Training has finished"
        print(f"{state}. The model is {file}; for its logs: tensorboard --logdir {folder}")
