"""The small files of channels that ship with the package. This module loads without torch."""

from pathlib import Path

from fastorch.errors import check_choice

SAMPLES = {
    "munich": "munich_28ghz.csv",
    "munich-delays": "munich_28ghz_delays.csv",
    "munich-sionna": "munich_sionna.npz",
    "rail": "rail_28ghz.csv",
}
"""Each sample's name and its file."""
CREDIT = "© OpenStreetMap contributors, ODbL"


def sample_file(name: str = "munich") -> Path:
    """The path of a sample file that ships with fastorch.

    All four were computed with Sionna RT at 28 GHz in its Munich scene, which is built from
    OpenStreetMap data (© OpenStreetMap contributors, ODbL). Their gains include the path loss, so
    a suitable `snr_db` is about 110. The commands, and the key `file` of a study, accept the same
    names in place of a path.

    - `"munich"`: a table of paths, with 5 samples of 4 users. Read it with `load_paths`.
    - `"munich-delays"`: 5 other samples, whose paths have delays for a wide band.
    - `"munich-sionna"`: Sionna RT's own arrays for one scene of 23 users.
    - `"rail"`: channels by port, with 3 samples of 2 users. Read it with `load_channels`.

    Args:
        name: one of those four names.

    Raises:
        ValueError: for any other name.

    Examples:
        >>> paths = ft.load_paths(ft.sample_file("munich"))
        >>> paths.gain.shape[:2]  # samples and users
        torch.Size([5, 4])
    """
    return Path(__file__).parent / SAMPLES[check_choice("sample", name, SAMPLES)]
