"""`torchcream report`."""

from argparse import Namespace

from torchcream.experiments.report import write_report


def run(options: Namespace) -> None:
    print(write_report(options.folder))
