import mne
import nibabel
import numpy as np
import pytest
from nilearn.datasets import load_fsaverage

import manifoldreg as mr
from helpers import assert_close, concerned, findings_of, work_done
from manifoldreg import storage
from manifoldreg.recordings.discovery import find_recordings
from manifoldreg.simulation import head
from manifoldreg.simulation.camcan import write_camcan
from manifoldreg.source import anatomy
from manifoldreg.source.inverse import dipole_power
from manifoldreg.source.regions import builtin_parcellation, read_parcellation


@pytest.mark.parametrize(
    ("name", "theirs"), [("white", "white_matter"), ("infl", "inflated"), ("sphere", "sphere")]
)
def test_the_template_is_nilearns_fsaverage5(name, theirs):
    for hemisphere, side in anatomy.HEMISPHERES.items():
        points, triangles = anatomy.template_surface(name, hemisphere)
        mesh = load_fsaverage("fsaverage5")[theirs].parts[side]
        assert np.array_equal(points, mesh.coordinates) and np.array_equal(triangles, mesh.faces)


def test_the_template_has_8196_dipoles_in_448_regions():
    averaging = builtin_parcellation().averaging(anatomy.template_anatomy())
    assert averaging.shape == (448, 8196) and averaging.nnz == 8196
    assert_close(averaging.sum(axis=1), np.ones(448), 1e-12)


def test_a_real_annotation_is_averaged_as_its_labels_say(data, rng):
    path = data / "parcellation" / "lh.lausanne2018.scale4.annot"
    parcellation, cortex = read_parcellation(str(path)), anatomy.template_anatomy()
    assert len(set(parcellation.names)) == 446 and not any(
        " " in n or "unknown" in n for n in parcellation.names
    )
    power = rng.uniform(size=8196)
    ours = dict(zip(parcellation.names, parcellation.averaging(cortex) @ power))
    codes, _, names = nibabel.freesurfer.read_annot(path.with_name("rh" + path.name[2:]))
    found = codes[cortex.vertices[1]]
    for code in np.unique(found[found > 0]):
        assert_close(
            ours[f"{names[code].decode().strip()}-rh"], power[4098:][found == code].mean(), 1e-12
        )


def test_a_missing_annotation_names_the_remedy(tmp_path):
    with pytest.raises(mr.InputError, match="fetch_aparc_sub_parcellation"):
        read_parcellation("aparc_sub", tmp_path)


@pytest.mark.slow
def test_power_matches_mne_after_a_projection(rng):
    info = head.magnetometer_info().copy()
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", head.random_position(rng))
    sphere = mne.make_sphere_model(head.CENTRE, head_radius=None)
    forward = mne.make_forward_solution(
        info, anatomy.template_trans(), anatomy.template_anatomy().sources, sphere
    )
    gain = mne.convert_forward_solution(forward, force_fixed=True, use_cps=False)["sol"]["data"]
    assert_close(head.magnetometer_gain(info["dev_head_t"]["trans"], *head.cortex()), gain, 0.05)

    raw = mne.io.RawArray(1e-13 * rng.standard_normal((102, 2000)), info)
    room = mne.io.RawArray(
        1e-14 * rng.lognormal(size=(102, 1)) * rng.standard_normal((102, 2000)), info
    )
    raw.add_proj(mne.compute_proj_raw(raw, n_mag=2, n_grad=0, n_eeg=0)).apply_proj()
    signal, noise = (
        mne.Covariance(np.cov(r.get_data()), info.ch_names, [], [], 2000) for r in (raw, room)
    )
    operator = mne.minimum_norm.make_inverse_operator(
        raw.info, forward, noise, fixed=True, depth=None, use_cps=False
    )
    theirs = mne.minimum_norm.apply_inverse_cov(signal, raw.info, operator, method="MNE")
    assert_close(
        dipole_power(signal.data[None], gain.astype(float), noise.data), theirs.data.T, 1e-6
    )


@pytest.mark.slow
def test_source_power_joins_a_stored_cohort(tmp_path):
    write_camcan(tmp_path / "raw", 3, seconds=20, sfreq=120)
    cohort, mris = tmp_path / "cohort", tmp_path / "freesurfer"
    found = find_recordings(tmp_path / "raw")
    mr.build_cohort(found.root, cohort, segment_seconds=4)
    for subject in ("CC900001", "CC900003"):
        anatomy.write_template(mris / subject)
    coarse = mne.make_bem_solution(mne.make_bem_model("CC900001", 3, [0.3], mris))  # for speed
    mne.write_bem_solution(mris / "CC900001" / "bem" / "x-bem-sol.fif", coarse)
    mne.write_trans(tmp_path / "CC900001-trans.fif", anatomy.template_trans())
    options = {
        "subjects_dir": str(mris),
        "trans": str(tmp_path / "{subject}-trans.fif"),
        "annotation": "builtin",
    }

    added = mr.add_source_power(cohort, **options)
    assert concerned(added, "template_anatomy") == ["sub-CC900002"]
    (failure,) = findings_of(added, "source_power_failed")
    assert failure.subjects == ["sub-CC900003"] and "no coregistration" in failure.facts["cause"]
    unfolded, _, folded = added.summary()._repr_html_().partition("<details>")
    assert "sub-CC900003" in unfolded and "2 computed" in folded
    loaded = mr.load_cohort(cohort)
    assert loaded.source_power.shape == (3, 7, 448) and np.isnan(loaded.source_power[2]).all()
    files = [cohort / "source" / f"{subject}.npz" for subject in loaded.subjects[:2]]
    records = [storage.read_record(file, "")[1] for file in files]
    assert [(r["anatomy"], r["noise"]) for r in records] == [
        ("MRI", "empty room"),
        ("template", "empty room"),
    ]
    for row, subject in enumerate(loaded.subjects[:2]):  # a sphere is close to the template's skull
        position = mne.io.read_info(found.recordings[subject][0].path)["dev_head_t"]["trans"]
        rough = dipole_power(
            loaded.covariances[row], head.magnetometer_gain(position, *head.cortex())
        )
        rough = rough @ builtin_parcellation().averaging(anatomy.template_anatomy()).T
        assert np.corrcoef(np.log(rough[3]), np.log(loaded.source_power[row, 3]))[0, 1] > 0.8

    assert work_done(mr.add_source_power(cohort, **options)) == (0, 2, 1)
    with pytest.raises(mr.InputError, match="lambda2 was"):
        mr.add_source_power(cohort, lambda2=1, **options)
    mr.build_cohort(
        found.root,
        cohort,
        segment_seconds=5,
        ssp=False,
        overwrite=True,
        exclude=loaded.subjects[1:],
    )
    assert mr.load_cohort(cohort).source_power is None
