"""Source files as mpdaf reads them, and the region file."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.io.votable.ucd import check_ucd
from astropy.table import Table
from mpdaf.sdetect import Catalog, Source
from mpdaf.sdetect.linelist import get_emlines

from muse_empbh._text import fits_text
from muse_empbh.catalogue.regions import region_text
from muse_empbh.catalogue.source_files import _BLENDS, write_sources
from muse_empbh.cube import from_arrays, load_cube, write_cube
from muse_empbh.pipeline import detect
from muse_empbh.simulate import inject, simulate
from muse_empbh.stages.rest_lines import REST_LINES

pytestmark = pytest.mark.filterwarnings("ignore::muse_empbh.MuseEmpbhWarning")

Z = 0.02
# Hβ and [O III] of one galaxy, a lone line on the border, and four more to clear the resolution floor.
GALAXY = [(14, 26, rest * (1 + Z), flux) for rest, flux in ((5006.84, 3e4), (4958.91, 1e4), (4861.33, 9e3))]
OTHERS = [(x, y, 4800 + 11 * x + y, 7e3) for x, y in ((38, 3), (30, 30), (8, 8), (22, 12), (4, 34))]
TRUTH = Table(rows=GALAXY + OTHERS, names=("X_PIX", "Y_PIX", "LBDA_OBS", "FLUX"))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    cube = inject(simulate((500, 40, 42), 1, emitters=0, edges=False).cube, TRUTH)
    write_cube(cube, folder / "cube.fits")
    return folder, detect(folder / "cube.fits", output=folder / "out", report=False), cube


def test_mpdaf_reads_each_source_and_collects_them(cli, run, tmp_path):
    folder, result, _ = run
    assert cli("sources", folder / "out", "-o", tmp_path).status == 0

    catalog = Catalog.from_path(str(tmp_path))
    assert catalog["ID"].tolist() == result.sources["ID"].tolist()
    np.testing.assert_allclose(catalog["RA"], result.sources["RA"], rtol=0, atol=1e-9)
    assert catalog["Z_EMI"][0] == pytest.approx(Z, abs=2e-4)
    assert catalog["OIII5007_FLUX"][0] == pytest.approx(3e4, rel=0.1)

    source = Source.from_file(str(tmp_path / "source-00001.fits"))
    assert set(source.lines["LINE"]) == {"OIII5007", "OIII4959", "HBETA"}
    band, spectrum = source.images["NB_OIII5007"], source.spectra["MUSE_TOT"]
    peak = band.wcs.pix2sky(np.unravel_index(band.data.argmax(), band.shape))[0]
    np.testing.assert_allclose(peak, [source.DEC, source.RA], rtol=0, atol=0.25 / 3600)
    assert band.data.sum() == pytest.approx(3e4, rel=0.2)
    assert spectrum.wave.coord(spectrum.data.argmax()) == pytest.approx(5006.84 * (1 + Z), abs=1.3)

    small = source.cubes["MUSE_CUBE"]
    np.testing.assert_array_equal(small.data, fits.getdata(folder / "cube.fits", "DATA")[:, 14:39, 2:27])
    np.testing.assert_allclose(
        small.var, fits.getdata(folder / "cube.fits", "STAT")[:, 14:39, 2:27], rtol=1e-5
    )
    np.testing.assert_allclose(source.images["MUSE_WHITE"].data, small.data.mean(axis=0), atol=1e-4)

    border = result.sources["ID"][np.argmax(result.sources["X_PIX"])]
    white = Source.from_file(str(tmp_path / f"source-{border:05d}.fits")).images["MUSE_WHITE"]
    assert white.mask[:, -1].all()
    assert not white.mask[12, 12]


def test_a_source_has_the_fsf_and_names_that_mean_the_same_in_mpdaf(run, tmp_path):
    _, result, cube = run
    result = replace(result, sources=result.sources.copy(), lines=result.lines.copy())
    result.sources["Z_BEST_ERR"] = np.nan
    result.lines["LINE"][result.lines["LINE"] == "HBETA"] = "OII3727"
    sources = [Source.from_file(str(path)) for path in write_sources(result, tmp_path, cube)]
    assert sources[0].get_FSF().get_fwhm(cube.wavelength[77]) == pytest.approx(cube.fsf.fwhm[0, 77])
    assert np.ma.is_masked(sources[0].z["Z_MIN"][sources[0].z["Z_DESC"] == "BEST"][0])
    assert "OII3727B" in sources[0].lines["LINE"]
    assert {"NB_OII3727", "NB_OII3727B"} <= set(sources[0].images)

    lone = int(np.flatnonzero(result.sources["Z_STATUS"] == "lone")[0])
    assert sources[lone].lines["LINE"][0].startswith(result.sources["Z_LINE"][lone])
    assert "NB_LINE1" in sources[lone].images

    ours = dict(zip(REST_LINES["NAME"], REST_LINES["WAVELENGTH"], strict=True))
    assert {
        str(row["id"]) for row in get_emlines() if abs(ours.get(row["id"], row["c"]) - row["c"]) > 0.5
    } == set(_BLENDS)


def test_a_source_with_two_cubes_is_read_as_its_data(run, tmp_path):
    source = Source.from_file(str(write_sources(run[1], tmp_path, run[2], ids=[1])[0]))
    data = source.cubes["MUSE_CUBE"]
    source.cubes["ORI_CORREL"] = data.new_from_obj(data, data=np.ones(data.shape), var=False)
    source.write(str(tmp_path / "origin.fits"))
    cube = load_cube(tmp_path / "origin.fits")
    np.testing.assert_allclose(cube.read(), [data.data, 1 / data.var], rtol=1e-5)
    assert cube.fsf.fwhm == pytest.approx(run[2].fsf.fwhm, rel=1e-5)


def test_astropy_reads_the_descriptions_and_each_column_has_a_valid_ucd(run):
    folder, result, _ = run
    for name, table in (("LINES", result.lines), ("SOURCES", result.sources)):
        read = Table.read(folder / "out" / "catalogue.fits", name)
        assert [column.description for column in read.itercols()] == [
            fits_text(column.description) for column in table.itercols()
        ]
        assert all(check_ucd(read.meta[f"TUCD{k + 1}"], True) for k in range(len(table.columns)))
    assert read.meta[f"TUCD{read.colnames.index('RA') + 1}"] == "pos.eq.ra;meta.main"


def test_chosen_sources_are_added_and_replaced_one_by_one(cli, run, tmp_path):
    command = ("sources", run[0] / "out", "-o", tmp_path, "--id")
    assert cli(*command, 2).status == cli(*command, 3).status == 0
    assert "--overwrite" in cli(*command, 2).err
    assert cli(*command, 2, "--overwrite").status == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["source-00002.fits", "source-00003.fits"]


@pytest.mark.parametrize(
    ("options", "message"), [(("--id", 999), "no source 999"), (("--size", 0), "--size")]
)
def test_bad_options_are_refused_and_nothing_is_written(cli, run, tmp_path, options, message):
    outcome = cli("sources", run[0] / "out", "-o", tmp_path / "new", *options)
    assert (outcome.status, message in outcome.err) == (2, True)
    assert not (tmp_path / "new").exists()


def test_a_moved_cube_must_be_named(cli, run, tmp_path):
    shutil.copy(run[0] / "cube.fits", tmp_path / "a.fits")
    detect(tmp_path / "a.fits", output=tmp_path / "out", report=False)
    (tmp_path / "a.fits").rename(tmp_path / "b.fits")
    refused = cli("sources", tmp_path / "out")
    assert (refused.status, "--cube" in refused.err) == (2, True)
    assert cli("sources", tmp_path / "out", "--cube", tmp_path / "b.fits", "--id", 1).status == 0
    assert (tmp_path / "out/sources/source-00001.fits").is_file()


def test_regions_lie_on_the_lines(run):
    folder, result, cube = run
    text = (folder / "out/detections.reg").read_text()
    circles = np.array(re.findall(r'^circle\((.+),(.+),(.+)"\)', text, re.MULTILINE), float)
    assert "\nicrs\n" in text
    assert len(circles) == len(result.lines)
    np.testing.assert_allclose(cube.wcs.world_to_pixel_values(*circles[0, :2]), (14, 26), atol=0.01)


def test_a_cube_without_sky_coordinates_gets_image_regions_and_source_files(run, tmp_path):
    flux, weight = run[2].read()
    cube = from_arrays(flux, 1 / weight, fsf=run[2].fsf, name="café}.fits")
    result = detect(cube)
    assert "\nimage\ncircle(15,27," in region_text(result)
    (path,) = write_sources(result, tmp_path, cube, ids=[1])
    assert Source.from_file(str(path)).cubes["MUSE_CUBE"].shape == (500, 25, 25)
