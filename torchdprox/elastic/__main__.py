"""Starts the coordinator of `ElasticGossip`. It tracks who comes and goes, and saves nothing."""

from __future__ import annotations

import argparse
import contextlib
import logging
from collections.abc import Sequence

from torchdprox.elastic import credentials, status
from torchdprox.elastic.coordinator import Coordinator
from torchdprox.elastic.protocol import START_WINDOW, Refused


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        if options.new_credentials is not None:
            _write_credentials(options.new_credentials)
        elif options.status is not None:
            _show(options.status, options.credentials)
        else:
            _coordinate(options)
    except (ImportError, ValueError) as error:
        parser.error(str(error))


def _write_credentials(path: str) -> None:
    try:
        credentials.write_new(path)
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}. Choose another path.") from error
    print(f"Wrote {path}. Give it to the coordinator and to each worker, and to nobody else.")


def _show(address: str, path: str | None) -> None:
    own = None if path is None else credentials.Credentials(path)
    try:
        print(status.table(status.fetch(address, own)))
    except Refused as error:
        raise ValueError(f"refused at {address}: {error}. Check --credentials.") from error
    except OSError as error:
        raise ValueError(f"no coordinator answers at {address}: {error}.") from error


def _coordinate(options: argparse.Namespace) -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    try:
        coordinator = Coordinator(
            options.bind,
            credentials=options.credentials,
            run=options.run,
            metrics=options.metrics,
            start_window=options.start_window,
            relay=options.relay,
        )
    except OSError as error:
        raise ValueError(f"cannot listen: {error}. Choose another address or port.") from error
    with coordinator, contextlib.suppress(KeyboardInterrupt):
        coordinator.serve_forever()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m torchdprox.elastic", description=__doc__)
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument(
        "--new-credentials", metavar="FILE", help="write the file that closes a run, and exit"
    )
    instead.add_argument(
        "--status", metavar="HOST:PORT", help="print the workers of that coordinator, and exit"
    )
    parser.add_argument(
        "--bind",
        default="127.0.0.1:29520",
        metavar="HOST:PORT",
        help="where to listen (default: %(default)s)",
    )
    parser.add_argument(
        "--credentials",
        metavar="FILE",
        help="talk only to those who hold this file. Without it, whoever reaches the port can join",
    )
    parser.add_argument(
        "--run", metavar="NAME", help="serve only this run (default: that of the first worker)"
    )
    parser.add_argument(
        "--relay", action="store_true", help="carry the bytes of workers that both accept no calls"
    )
    parser.add_argument(
        "--metrics",
        metavar="HOST:PORT",
        help="serve Prometheus there. Beyond loopback, it must hold any credentials too",
    )
    parser.add_argument(
        "--start-window",
        type=float,
        default=START_WINDOW,
        metavar="SECONDS",
        help="a run starts once no worker has arrived for this long (default: %(default)s)",
    )
    parser.add_argument(
        "--lighthouse-port", type=int, metavar="PORT", help="ignored: one port serves everything"
    )
    return parser


if __name__ == "__main__":
    main()
