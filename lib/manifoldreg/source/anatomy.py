"""Cortical source spaces and head models, from a FreeSurfer subject or from the template."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import nibabel
import numpy as np
from numpy.typing import NDArray

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array

HEMISPHERES = {"lh": "left", "rh": "right"}
FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"  # the few files that MNE ships
_SURFACES = ("white", "sphere", "sphere.reg")  # of each hemisphere


@dataclass(frozen=True)
class Anatomy:
    """A subject's cortical source space, and its alignment with the template."""

    sources: mne.SourceSpaces  # oct6: 4,098 dipoles a hemisphere
    spheres: list[Array]  # each hemisphere's vertices on fsaverage's unit sphere

    def dipoles(self, key: str) -> Array:
        """Positions ("rr", m) or normals ("nn") in MRI coordinates."""
        return np.vstack([hemisphere[key][hemisphere["vertno"]] for hemisphere in self.sources])

    @property
    def vertices(self) -> list[NDArray[np.intp]]:
        return [hemisphere["vertno"] for hemisphere in self.sources]


@cache
def template_surface(name: str, hemisphere: str) -> tuple[Array, NDArray[np.intp]]:
    """An fsaverage5 surface ("white", "infl" or "sphere") as vertices in mm and triangles."""
    # nilearn ships these files. Its function that names them takes a second to import.
    folder = files("nilearn") / "datasets" / "data" / "fsaverage5"
    path = folder / f"{name}_{HEMISPHERES[hemisphere]}.gii.gz"
    points, triangles = nibabel.load(str(path)).agg_data()
    return points.astype(float), triangles


def template_trans() -> mne.transforms.Transform:
    """From head coordinates to the template's MRI."""
    return mne.read_trans(FSAVERAGE / "fsaverage-trans.fif", verbose="error")


def write_template(folder: Path) -> None:
    """Write the template as the FreeSurfer subject `folder`."""
    for part in ("surf", "bem"):
        (folder / part).mkdir(parents=True)
    for hemisphere, name in product(HEMISPHERES, _SURFACES):
        # The template is registered to itself, so its two spheres are the same.
        surface = template_surface(name.removesuffix(".reg"), hemisphere)
        mne.write_surface(folder / "surf" / f"{hemisphere}.{name}", *surface, verbose="error")
    (skull,) = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-inner_skull-bem.fif", verbose="error")
    path = folder / "bem" / "inner_skull.surf"
    mne.write_surface(path, skull["rr"] * 1000, skull["tris"], verbose="error")  # in mm


def unit(vectors: Array) -> Array:
    """The vectors along the last axis, scaled to a length of one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def read_anatomy(folder: Path) -> Anatomy:
    """The source space of the FreeSurfer subject `folder`."""
    for hemisphere, surface in product(HEMISPHERES, _SURFACES):
        name = f"{hemisphere}.{surface}"
        if not (folder / "surf" / name).exists():
            raise InputError(f"{folder} has no surf/{name}. Let FreeSurfer's recon-all finish.")
    sources = mne.setup_source_space(
        folder.name, "oct6", subjects_dir=folder.parent, add_dist=False, verbose="error"
    )
    spheres = []
    for hemisphere in HEMISPHERES:
        points, _ = mne.read_surface(folder / "surf" / f"{hemisphere}.sphere.reg")
        spheres.append(unit(points))
    return Anatomy(sources, spheres)


def read_conductor(folder: Path) -> mne.bem.ConductorModel:
    """The subject's stored BEM solution, or a one-layer one from the inner skull."""
    if stored := sorted((folder / "bem").glob("*-bem-sol.fif")):
        return mne.read_bem_solution(stored[0], verbose="error")
    if not (folder / "bem" / "inner_skull.surf").exists():
        raise InputError(f"{folder} has no bem/inner_skull.surf. Run: mne watershed_bem")
    # One layer is enough for MEG, since the skull and scalp hardly bend magnetic fields.
    model = mne.make_bem_model(
        folder.name, ico=4, conductivity=[0.3], subjects_dir=folder.parent, verbose="error"
    )
    return mne.make_bem_solution(model, verbose="error")


@cache
def template_anatomy() -> Anatomy:
    # MNE builds source spaces and head models only from a FreeSurfer subject's files.
    with TemporaryDirectory() as scratch:
        write_template(Path(scratch, "template"))
        return read_anatomy(Path(scratch, "template"))


@cache
def template_conductor() -> mne.bem.ConductorModel:
    with TemporaryDirectory() as scratch:
        write_template(Path(scratch, "template"))
        return read_conductor(Path(scratch, "template"))
