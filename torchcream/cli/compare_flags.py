"""The flags of `torchcream compare`, beside those for reading files."""

import argparse

from torchcream.methods import METHODS


def add_compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("words", nargs="+", metavar="FILE", help="captures, or a folder of them")
    add("--methods", metavar="A,B,C", help=f"any of {', '.join(METHODS)}")
