"""A contract for import-linter, which pyproject.toml names."""

from importlinter import Contract, ContractCheck, output


def reaches_in(importer, imported):
    theirs, ours = imported.split(".")[1:], importer.split(".")[1:]
    return theirs[:1] != ours[:1] and any(name.startswith("_") for name in theirs[1:])


class PrivateModules(Contract):
    """A module whose name starts with _ may be imported only within its own subpackage."""

    def check(self, graph, verbose):
        imports = sorted(
            f"{importer} -> {imported}"
            for importer in graph.modules
            for imported in graph.find_modules_directly_imported_by(importer)
            if reaches_in(importer, imported)
        )
        return ContractCheck(kept=not imports, metadata={"imports": imports})

    def render_broken_contract(self, check):
        for line in check.metadata["imports"]:
            output.print_error(f"{line}: list the name in that subpackage's __init__ instead")
