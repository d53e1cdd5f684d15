import pytest

from mlcc_ray.cli import main


@pytest.fixture
def cli(capfd):
    def call(*words):
        with pytest.raises(SystemExit) as stop:
            main(["run", *map(str, words), "--backend", "inline"])
        return (stop.value.code, *capfd.readouterr())

    return call
