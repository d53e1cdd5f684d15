"""``mlcc-ray merge``: add one folder's runs to another."""

from typing import Annotated

from typer import Argument


def command(
    source: Annotated[str, Argument(help="The folder whose runs are added. It stays as it is.")],
    target: Annotated[str, Argument(help="The folder or s3:// URL that gets them.")],
) -> None:
    """Add the runs that a folder lacks from another, unless their settings conflict."""
    from mlcc_ray.experiments.store.folder import label_of, open_folder
    from mlcc_ray.experiments.store.outage import patiently
    from mlcc_ray.experiments.store.releases import name_in, rename_autos
    from mlcc_ray.experiments.store.results import Store, load_results

    table = load_results(source)

    def append() -> int:
        store = Store(open_folder(target))
        return store.append(rename_autos(table, lambda name, release: name_in(store.settings, name, release)))

    added = patiently(append, label_of(target))
    print(f"{added:,} of {len(table):,} runs were new to {label_of(target)}.")
