import numpy as np
import pytest
from astropy import units
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.table import Table
from scipy.integrate import quad
from scipy.stats import false_discovery_control

from muse_empbh import InputError, MuseEmpbhWarning
from muse_empbh.pipeline import read_result
from muse_empbh.simulate import match, simulate_mosaic
from muse_empbh.survey import read_unique, run_survey

OPTIONS = {"recipe": "processed", "report": False}
SPAXEL = (0.2 * units.arcsec) ** 2
EAST, WEST = ([(x, 4 + k, 2 + 4 * k) for k in range(12)] for x in (3, 20))


def test_fields_apart_keep_the_lines_of_the_merged_table(cubes, tmp_path):
    survey = run_survey(cubes, tmp_path / "out", **OPTIONS)
    unique, own = read_unique(tmp_path / "out"), read_result(tmp_path / "out/fields/a")
    for name in ("ID", "FIELD", "FIELD_ID", "SCORE", "PVALUE"):
        assert unique.lines[name].tolist() == survey.lines[name].tolist()
    np.testing.assert_allclose(unique.lines["QVALUE"], survey.lines["SURVEY_QVALUE"])
    assert units.isclose(unique.area, 4 * 24 * 24 * SPAXEL)
    for name in ("lines", "sources", "candidates"):
        assert set(getattr(unique, name).colnames) == {"FIELD", "FIELD_ID", *getattr(own, name).colnames}
    with fits.open(tmp_path / "out/unique.fits", checksum=True) as hdus:
        hdus.verify("exception")


def test_a_place_belongs_to_one_field_whichever_has_the_higher_peak(write_field, tmp_path):
    # The fields share columns 12 to 23 of the first, which are 0 to 11 of the second.
    shared = [(15 + k % 2, 3 + 3 * k, 5 + 8 * k) for k in range(6)]
    east = write_field("east.fits", 0, [*EAST, *shared])
    west = write_field("west.fits", 1, [*WEST, *[(x - 12, y, z) for x, y, z in shared], (3, 12, 56)], 12)
    survey = run_survey([west, east], tmp_path / "out", **OPTIONS)
    unique = survey.unique
    assert (unique.parts["east"][:, 12:] ^ unique.parts["west"][:, :12]).all()
    assert units.isclose(unique.area, 24 * 36 * SPAXEL)
    repeats = survey.lines[(survey.lines["DUPLICATE_OF"] > 0) & (survey.lines["SCORE"] >= 10)]
    assert (len(repeats), set(repeats["FIELD"])) == (6, {"east"})  # each is higher in the west
    bright = set(unique.lines[unique.lines["SCORE"] >= 10].iterrows("FIELD", "X_PIX", "Y_PIX", "Z_PIX"))
    assert bright == {("east", *line) for line in EAST + shared} | {("west", *line) for line in WEST}


def test_the_test_is_scipys_bh_on_the_extrema_of_the_parts(write_field, tmp_path):
    cubes = [write_field("east.fits", 0, EAST), write_field("west.fits", 1, WEST, 12)]
    unique, pvalues, keys = run_survey(cubes, tmp_path / "out", **OPTIONS).unique, [], []
    for name, part in unique.parts.items():
        result = read_result(tmp_path / "out/fields" / name)
        maxima, minima = result.extrema.maxima, result.extrema.minima
        null = minima.score[part[minima.y, minima.x]]
        for score in maxima.score[part[maxima.y, maxima.x]]:
            kept = score >= result.header["THREMPBH"] - 1e-5
            pvalues.append((1 + np.sum(null >= score)) / (1 + len(null)) if kept else 1)
            keys.append((name, score))
    expected = {key: q for key, q in zip(keys, false_discovery_control(pvalues), strict=True) if q <= 0.2}
    found = {(name, score): q for name, score, q in unique.lines.iterrows("FIELD", "SCORE", "QVALUE")}
    assert len(found) >= 24
    assert found == pytest.approx(expected)


def test_a_line_on_a_seam_stands_once_if_both_fields_own_it_or_neither(write_field, tmp_path):
    def search(name, east, west):
        cubes = [write_field("east.fits", 0, EAST + east), write_field("west.fits", 1, WEST + west, 12)]
        return run_survey(cubes, tmp_path / name, **OPTIONS).unique

    last = int(search("plain", [], []).parts["east"][12].sum()) - 1
    assert 12 < last < 23
    east, west = [(last, 12, 53), (last + 1, 12, 8)], [(last - 11, 12, 53), (last - 12, 12, 8)]
    lines = search("seam", east, west).lines
    on_seam = lines[(lines["SCORE"] >= 10) & np.isin(lines["Z_PIX"], [8, 53])]
    assert sorted(on_seam["Z_PIX"]) == [8, 53]


def test_a_field_that_another_covers_and_one_without_lines_are_no_trouble(write_field, tmp_path):
    cubes = [write_field("a.fits", 0), write_field("b.fits", 1), write_field("c.fits", 2, [], 100)]
    unique = run_survey(cubes, tmp_path / "out", **OPTIONS).unique
    assert (unique.fields["AREA"].quantity / SPAXEL).to_value("") == pytest.approx([576, 0, 576])
    assert set(unique.lines["FIELD"]) == {"a"}
    empty = run_survey(cubes[2:], tmp_path / "empty", 0.01, **OPTIONS).unique
    assert len(empty.lines) == len(read_unique(tmp_path / "empty").sources) == 0


def test_a_field_without_sky_coordinates_is_counted_whole_with_a_warning(cubes, tmp_path):
    with fits.open(cubes[1], "update") as hdus:
        for key in ("CTYPE", "CRVAL", "CRPIX"):
            del hdus[1].header[f"{key}1"], hdus[1].header[f"{key}2"]
    with pytest.warns(MuseEmpbhWarning, match="no sky coordinates in b"):
        unique = run_survey(cubes[:2], tmp_path / "out", **OPTIONS).unique
    assert unique.parts["b"].all()
    assert np.sum(unique.lines["SCORE"] >= 10) == 28


def test_the_volume_is_the_integral_over_the_tested_wavelengths(cubes, tmp_path):
    unique, cosmology = run_survey(cubes[:2], tmp_path / "out", **OPTIONS).unique, FlatLambdaCDM(70, 0.3)

    def integral(*redshifts):
        per_steradian = quad(lambda z: cosmology.differential_comoving_volume(z).value, *redshifts)[0]
        return pytest.approx(per_steradian * (2 * 576 * SPAXEL).to_value("sr"), rel=1e-3)

    # The 60 channels span 4999.375 to 5074.375 Å in air, whose index of refraction is 1.000279 there.
    low, high = np.array([4999.375, 5074.375]) * 1.000279 / 1215.67 - 1
    assert unique.volume("LYALPHA", cosmology=cosmology).to_value("Mpc3") == integral(low, high)
    assert unique.volume(121.567 * units.nm, (3.15, 5), cosmology).value == integral(3.15, high)
    assert unique.volume("HALPHA").value == 0
    for arguments, message in ((["Lya?"], "LYALPHA"), (["LYALPHA", (4, 3)], "lower one first")):
        with pytest.raises(InputError, match=message):
            unique.volume(*arguments)


def test_a_missing_foreign_or_damaged_file_is_named(cubes, tmp_path):
    (out := tmp_path / "out").mkdir()
    with pytest.raises(InputError, match="There is no"):
        read_unique(out)
    (out / "unique.fits").write_text("mine")
    with pytest.raises(InputError, match=r"unique\.fits"):
        read_unique(out)
    with pytest.raises(InputError, match="--overwrite"):
        run_survey(cubes[:1], out, **OPTIONS)
    assert (out / "unique.fits").read_text() == "mine"


def test_the_deeper_pointing_owns_the_overlap_and_each_true_line_stands_once(mosaic_survey):
    mosaic, folder = mosaic_survey
    unique, weights = (
        read_unique(folder),
        [np.median(mock.cube.read(100, 101)[1]) for mock in mosaic.pointings],
    )
    seeing = [np.median(mock.cube.fsf.fwhm) for mock in mosaic.pointings]
    deeper = np.argmax(np.array(weights) / np.square(seeing))
    assert np.argmax(unique.fields["AREA"]) == deeper

    def found(lines):
        ids = []
        for name, mock in zip(unique.parts, mosaic.pointings, strict=True):
            line = match(lines[lines["FIELD"] == name], mock.truth).line
            ids += mock.truth["LINE_ID"][np.unique(line[line >= 0])].tolist()
        return ids

    once, merged = found(unique.lines), found(Table.read(folder / "survey.fits", "LINES"))
    assert len(merged) - len(set(merged)) >= 4
    assert len(once) == len(set(once)) >= 0.9 * len(set(merged))


@pytest.mark.parametrize(("file", "prefix"), [("unique.fits", ""), ("survey.fits", "SURVEY_")])
def test_the_keys_join_lines_sources_and_expected_lines(mosaic_survey, file, prefix):
    folder = mosaic_survey[1]
    lines, sources, expected = (Table.read(folder / file, name) for name in ("LINES", "SOURCES", "EXPECTED"))
    assert sources["ID"].tolist() == list(range(1, len(sources) + 1))
    assert np.bincount(lines[f"{prefix}SOURCE_ID"])[1:].tolist() == sources["N_LINES"].tolist()
    for name in set(sources["FIELD"].tolist()):
        own, result = sources[sources["FIELD"] == name], read_result(folder / "fields" / name)
        assert own["RA"].tolist() == result.sources["RA"][own["FIELD_ID"] - 1].tolist()
        rows = lines[lines["FIELD"] == name]
        joined = sources["FIELD_ID"][rows[f"{prefix}SOURCE_ID"] - 1]
        assert joined.tolist() == result.lines["SOURCE_ID"][rows["FIELD_ID"] - 1].tolist()
    detected = expected[expected["DETECTED"]]
    joined = lines[detected[f"{prefix}LINE_ID"] - 1]
    assert len(joined) > 10
    assert joined[f"{prefix}SOURCE_ID"].tolist() == detected[f"{prefix}SOURCE_ID"].tolist()


@pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")
def test_each_field_is_given_its_own_exposures(tmp_path):
    mosaic = simulate_mosaic((150, 24, 24), 1, pointings=2, emitters=8, min_snr=9, dithers=2)
    cubes, out = mosaic.write(tmp_path / "sky.fits"), tmp_path / "out"
    with pytest.raises(InputError, match="every field the same exposures"):
        run_survey(cubes, out, exposure=tmp_path / "sky-01-exp*.fits")
    options = {"exposure": "{folder}/{stem}-exp*.fits", "report": False}
    run_survey(cubes, out, **options)
    for own, other in (("sky-01", "sky-02"), ("sky-02", "sky-01")):
        recipe = read_result(out / "fields" / own).recipe
        assert (f"{own}-exp" in recipe, f"{other}-exp" in recipe) == (True, False)
    with fits.open(next(tmp_path.glob("sky-02-exp*")), "update") as hdus:
        hdus["DATA"].data *= 2
    with pytest.raises(InputError, match="have changed"):
        run_survey(cubes, out, **options)
    assert run_survey(cubes, out, overwrite=True, **options).fields["STATUS"].tolist() == ["skipped", "done"]
