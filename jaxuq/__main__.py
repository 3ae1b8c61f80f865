"""The `jaxuq` command."""

import gc


def main() -> None:
    # What imports make lives to the end, so collecting it, then and on exit, only takes time.
    gc.disable()
    from .study import _cli

    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()
    _cli.main()


if __name__ == "__main__":
    main()
