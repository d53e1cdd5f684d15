"""``python -m mlcc_ray`` is the ``mlcc-ray`` command."""

from mlcc_ray.cli import main

if __name__ == "__main__":
    main()
