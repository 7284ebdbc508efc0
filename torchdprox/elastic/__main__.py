"""Starts the coordinator of `ElasticGossip`. No weights pass through it, and it saves nothing."""

from __future__ import annotations

import argparse
import contextlib
import logging
from collections.abc import Sequence

from torchdprox.elastic.coordinator import Coordinator
from torchdprox.elastic.protocol import START_WINDOW


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m torchdprox.elastic", description=__doc__)
    parser.add_argument(
        "--bind",
        default="127.0.0.1:29520",
        metavar="HOST:PORT",
        help="where to listen (default: %(default)s). Whoever can reach it can join the run",
    )
    parser.add_argument(
        "--lighthouse-port",
        type=int,
        default=0,
        metavar="PORT",
        help="the second port, which workers learn from the first (default: any free one)",
    )
    parser.add_argument(
        "--start-window",
        type=float,
        default=START_WINDOW,
        metavar="SECONDS",
        help="a run starts once no worker has arrived for this long (default: %(default)s)",
    )
    options = parser.parse_args(arguments)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    try:
        coordinator = Coordinator(
            options.bind, options.lighthouse_port, start_window=options.start_window
        )
    except (ImportError, ValueError) as error:
        parser.error(str(error))
    except (OSError, RuntimeError) as error:
        parser.error(f"cannot listen on {options.bind}: {error}. Choose another address or port.")
    with coordinator, contextlib.suppress(KeyboardInterrupt):
        coordinator.serve_forever()


if __name__ == "__main__":
    main()
