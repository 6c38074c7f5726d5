"""Cortical regions, defined on fsaverage and carried to any subject through the sphere."""

from dataclasses import dataclass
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
        points, labels = (
            np.vstack([template_sphere(h) for h in HEMISPHERES]),
            np.hstack(self.labels),
        )
        return {
            n: unit(points[labels == i].mean(axis=0)).tolist() for i, n in enumerate(self.names)
        }

    def averaging(
        self, anatomy: Anatomy, vertices: list[NDArray[np.intp]] | None = None
    ) -> csr_array:
        """The (regions, dipoles) matrix that averages. An empty region takes the nearest dipole."""
        centres, members, offset = list(self.centres().values()), [], 0
        for side, used in enumerate(vertices or anatomy.vertices):
            points, labels = anatomy.spheres[side][used], self.labels[side]
            _, nearest = KDTree(template_sphere(list(HEMISPHERES)[side])).query(points)
            dipole_regions = labels[nearest]
            members += [
                (region, offset + i) for i, region in enumerate(dipole_regions) if region >= 0
            ]
            for region in np.setdiff1d(labels[labels >= 0], dipole_regions):
                members.append((region, offset + int(np.argmax(points @ centres[region]))))
            offset += len(points)
        rows, columns = np.transpose(members)
        return csr_array((1 / np.bincount(rows)[rows], (rows, columns)), (len(centres), offset))


def template_sphere(hemisphere: str) -> Array:
    return unit(template_surface("sphere", hemisphere)[0])


def builtin_parcellation() -> Parcellation:
    """448 regions of about equal size on the sphere: the cells of a golden-angle spiral."""
    steps = np.arange(_BUILTIN_PER_HEMISPHERE)
    heights, angles = 1 - (2 * steps + 1) / len(steps), np.pi * (3 - np.sqrt(5)) * steps
    radii = np.sqrt(1 - heights**2)
    seeds = KDTree(np.transpose([radii * np.cos(angles), radii * np.sin(angles), heights]))
    return Parcellation(
        [f"patch{step:03d}-{hemisphere}" for hemisphere in HEMISPHERES for step in steps],
        [seeds.query(template_sphere(h))[1] + i * len(steps) for i, h in enumerate(HEMISPHERES)],
    )


def read_parcellation(annotation: str, subjects_dir: Path | None = None) -> Parcellation:
    """ "builtin", a name in `subjects_dir`/fsaverage/label, or the path of an lh.*.annot file."""
    if annotation == "builtin":
        return builtin_parcellation()
    left = Path(annotation).expanduser()
    if left.suffix != ".annot":
        left = (
            (subjects_dir or Path("SUBJECTS_DIR"))
            / "fsaverage"
            / "label"
            / f"lh.{annotation}.annot"
        )
    names, labels = list[str](), []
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
        coarse, vertex_regions = codes[: _FSAVERAGE_SIZES[0]], np.full(_FSAVERAGE_SIZES[0], -1)
        for code in np.unique(codes[codes >= 0]):
            title = titles[code].decode(errors="replace").strip().removesuffix(f"-{hemisphere}")
            if title.lower().startswith(("unknown", "medial_wall", "???", "corpuscallosum")):
                continue
            if code not in coarse:
                raise InputError(f"The region {title} of {path} is too small. Use a coarser atlas.")
            vertex_regions[coarse == code] = len(names)
            taken = f"{title}-{hemisphere}" in names
            names.append(f"{title}_{code}-{hemisphere}" if taken else f"{title}-{hemisphere}")
        labels.append(vertex_regions)
    return Parcellation(names, labels)
