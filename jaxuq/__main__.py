"""The `jaxuq` command."""

import gc


def main() -> None:
    # The objects that imports create live until exit, so garbage collection would only waste time
    # on them. It is off during the imports, and `freeze` exempts them from then on.
    gc.disable()
    from .study import cli

    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()
    cli.main()


if __name__ == "__main__":
    main()
