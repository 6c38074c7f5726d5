"""Cortical regions, defined on fsaverage and carried to any subject through the sphere."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array
from manifoldreg.source.anatomy import HEMISPHERES, Anatomy, template_surface, unit

_BUILTIN_PER_HEMISPHERE = 224
_FSAVERAGE_SIZES = (10_242, 40_962, 163_842)  # each begins with the vertices of fsaverage5


@dataclass(frozen=True)
class Parcellation:
    """A division of the template's cortex into named regions."""

    names: list[str]  # ending in -lh or -rh
    labels: list[NDArray[np.intp]]  # the region of each fsaverage5 vertex, or -1, by hemisphere

    def centres(self) -> dict[str, list[float]]:
        """Each region's mean direction on its hemisphere's sphere."""
        points = np.vstack([template_sphere(hemisphere) for hemisphere in HEMISPHERES])
        labels = np.hstack(self.labels)
        is_cortex = labels >= 0
        sums = np.zeros((len(self.names), 3))
        np.add.at(sums, labels[is_cortex], points[is_cortex])
        return dict(zip(self.names, unit(sums).tolist()))

    def averaging(
        self, anatomy: Anatomy, vertices: list[NDArray[np.intp]] | None = None
    ) -> csr_array:
        """The (regions, dipoles) matrix that averages. An empty region takes the nearest dipole.

        `vertices` are each hemisphere's dipoles, if the head model has left some out.
        """
        centres = list(self.centres().values())
        members = []  # pairs of a region and a dipole
        offset = 0  # the right hemisphere's dipoles are numbered after the left's
        sides = zip(HEMISPHERES, self.labels, anatomy.spheres, vertices or anatomy.vertices)
        for hemisphere, labels, sphere, used in sides:
            points = sphere[used]
            _, nearest = KDTree(template_sphere(hemisphere)).query(points)
            regions = labels[nearest]
            for dipole, region in enumerate(regions, start=offset):
                if region >= 0:
                    members.append((region, dipole))
            for empty in np.setdiff1d(labels[labels >= 0], regions):
                members.append((empty, offset + int(np.argmax(points @ centres[empty]))))
            offset += len(points)
        rows, columns = np.transpose(members)
        weights = 1 / np.bincount(rows)[rows]
        return csr_array((weights, (rows, columns)), shape=(len(centres), offset))


def template_sphere(hemisphere: str) -> Array:
    return unit(template_surface("sphere", hemisphere)[0])


@cache
def builtin_parcellation() -> Parcellation:
    """448 regions of about equal size on the sphere: the cells of a golden-angle spiral."""
    steps = np.arange(_BUILTIN_PER_HEMISPHERE)
    heights = 1 - (2 * steps + 1) / len(steps)
    angles = np.pi * (3 - np.sqrt(5)) * steps
    radii = np.sqrt(1 - heights**2)
    spiral = [radii * np.cos(angles), radii * np.sin(angles), heights]
    seeds = KDTree(np.transpose(spiral))
    names: list[str] = []
    labels = []
    for hemisphere in HEMISPHERES:
        _, nearest = seeds.query(template_sphere(hemisphere))
        labels.append(len(names) + nearest)
        names += [f"patch{step:03d}-{hemisphere}" for step in steps]
    return Parcellation(names, labels)


def read_parcellation(annotation: str, subjects_dir: Path | None = None) -> Parcellation:
    """Open "builtin", a name in `subjects_dir`/fsaverage/label, or the path of an lh.*.annot."""
    if annotation == "builtin":
        return builtin_parcellation()
    left = Path(annotation).expanduser()
    if left.suffix != ".annot":
        # Without the folder, the error below shows where the file was expected.
        left = Path(subjects_dir or "SUBJECTS_DIR", f"fsaverage/label/lh.{annotation}.annot")
    names: list[str] = []
    labels = []
    for hemisphere in HEMISPHERES:
        path = left.with_name(hemisphere + left.name[2:])
        if not path.is_file():
            raise InputError(
                f"There is no annotation {path}. Fetch the paper's with "
                "mne.datasets.fetch_aparc_sub_parcellation, give the path of an lh.*.annot file "
                "on fsaverage, or set annotation to builtin."
            )
        try:
            codes, _, titles = nibabel.freesurfer.read_annot(path)
        except Exception as error:  # nibabel raises plain Exception too
            raise InputError(f"{path} is not a FreeSurfer annotation. Check the path.") from error
        if len(codes) not in _FSAVERAGE_SIZES:
            raise InputError(
                f"{path} labels {len(codes)} vertices, so it is not on fsaverage. Map it there "
                "with mri_surf2surf."
            )
        coarse = codes[: _FSAVERAGE_SIZES[0]]
        vertex_regions = np.full(len(coarse), -1)
        for code in np.unique(codes[codes >= 0]):
            title = titles[code].decode(errors="replace").strip().removesuffix(f"-{hemisphere}")
            if title.lower().startswith(("unknown", "medial_wall", "???", "corpuscallosum")):
                continue  # these are not cortex
            if code not in coarse:
                raise InputError(f"The region {title} of {path} is too small. Use a coarser atlas.")
            vertex_regions[coarse == code] = len(names)
            if f"{title}-{hemisphere}" in names:  # an atlas may give two regions one title
                title += f"_{code}"
            names.append(f"{title}-{hemisphere}")
        labels.append(vertex_regions)
    return Parcellation(names, labels)
