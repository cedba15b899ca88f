"""What the simulator has no switch for. Each function alters a `Field`."""

from dataclasses import replace

import numpy as np
from astropy.table import Table
from scipy import ndimage

from muse_empbh.simulate import simulate

_TELLURIC_BAND = (7594, 7670)
_NEBULAR_LINES = {6548.0: 0.13, 6562.8: 1.0, 6583.4: 0.4, 6716.4: 0.25, 6730.8: 0.18}
_QUASAR_LINES = {1215.7: 3.0, 1240.1: 0.6, 1399.8: 0.3, 1549.1: 1.4, 1640.4: 0.2, 1908.7: 0.6}
KNOTS = 10**5
"""The OBJECT_ID of a galaxy that is made of knots."""
_QUASAR_SPECTRUM = {1216: 90, 1240: 18, 1400: 9, 1549: 35, 1640: 8, 1909: 22, 2799: 35, 4342: 12, 4863: 50}
"""Round equivalent widths in Å, at rest."""


def _smooth_noise(field, shape, sigma):
    noise = ndimage.gaussian_filter(field.rng.standard_normal(shape, np.float32), sigma)
    return noise / noise.std()


def _some_channels(field, count, length):
    """``count`` runs of channels, as slices."""
    return [slice(z, z + length) for z in field.rng.integers(0, len(field.flux) - length, count)]


def zero_levels(field):
    """Each channel is offset by the same amount over the whole field."""
    field.add(0.08 * field.rng.standard_t(4, len(field.flux)), 1)


def uneven_variance(field):
    """The noise differs from voxel to voxel, as resampling makes it, and STAT knows of that."""
    factor = np.exp(np.abs(0.8 * field.rng.standard_normal(field.flux.shape, np.float32)))
    sigma = np.sqrt((factor - 1) / np.where(field.weight > 0, field.weight, np.inf))
    field.flux += sigma * field.rng.standard_normal(field.flux.shape, np.float32)
    field.weight /= factor


def cosmic_rays_in_stat(field):
    """Smeared cosmic rays each hit one exposure, so a STAT from the exposures' scatter is high on them."""
    for centre in field.rng.choice(field.wavelength, 30):
        image = field.star_image(*field.random_place())
        ray = field.noise * field.rng.uniform(3, 30) * field.profile(centre, 3)[:, None, None] * image
        field.flux += ray
        field.weight /= 1 + field.weight * ray**2


def noisy_block(field):
    """One part of the field is six times as noisy over some channels, and STAT knows of that."""
    (channels,), (x, y) = _some_channels(field, 1, 60), field.random_place()
    block = np.s_[channels, int(y) - 3 : int(y) + 9, int(x) - 3 : int(x) + 9]
    field.flux[block] *= 6
    field.weight[block] /= 36


def hot_pixels(field):
    """One voxel in two thousand is hot, as in a single exposure."""
    voxels = field.rng.integers(field.flux.size, size=field.flux.size // 2000)
    field.flux.flat[voxels] += field.noise * np.exp(field.rng.uniform(np.log(5), np.log(200), len(voxels)))


def overstated_fsf(field):
    """The header's FSF is 1.7 times as wide as the true one."""
    field.grid = replace(field.grid, fsf=replace(field.grid.fsf, fwhm=1.7 * field.grid.fsf.fwhm))


def noisy_channels(field):
    """Some channels are twice as noisy as STAT says."""
    for channels in (*_some_channels(field, 8, 1), *_some_channels(field, 2, 12)):
        field.weight[channels] *= 4


def mottled_channels(field):
    """Some channels have extra noise on the scale of the FSF, which single voxels barely show."""
    for channels in _some_channels(field, 4, 10):
        field.flux[channels] += 0.4 * field.noise * _smooth_noise(field, field.flux[channels].shape, 1.4)


def mottled_region(field):
    """A strip along one edge has such noise in every channel, and so has one small spot."""
    x, y = field.random_place()
    where = (field.y < field.flux.shape[1] // 6) | (np.hypot(field.x - x, field.y - y) < 4)
    field.flux += 0.25 * field.noise * _smooth_noise(field, field.flux.shape, 1.4) * where


def mottled_object(field):
    """An extended object has compact features of both signs, as flat-field errors leave."""
    (x, y), (nz, ny, _) = field.random_place(margin=12), field.flux.shape
    field.add(np.full(nz, 0.7), np.hypot(field.x - x, field.y - y) < 0.3 * ny)
    for _ in range(nz // 25):
        dx, dy = field.rng.uniform(-0.18, 0.18, 2) * ny
        spectrum = field.profile(field.rng.choice(field.wavelength), 4)
        field.add(field.rng.choice([-1, 1]) * 2.2 * spectrum, field.star_image(x + dx, y + dy))


def _add_bumps(field, where, strength):
    bumps = _smooth_noise(field, field.flux.shape, 1.4) ** 2 - 1
    field.flux += strength * field.noise * bumps * where


def one_sided_band(field):
    """A range of channels has positive bumps that no veto can tell from lines. The run should warn."""
    start = field.rng.integers(len(field.flux) - 60)
    _add_bumps(field, (field.z >= start) & (field.z < start + 60), 0.3)


def one_sided_patch(field):
    """So has one patch of the field, in every channel."""
    x, y = field.random_place(margin=8)
    _add_bumps(field, np.hypot(field.x - x, field.y - y) < 8, 0.3)


def one_sided_noise(field):
    """So has the whole cube, more faintly."""
    _add_bumps(field, 1, 0.12)


def bright_sky_residuals(field):
    """Stripes on the sky lines, several times as strong as the simulator's."""
    variance = field.channel_variance()
    lines = np.maximum(variance - 1, 0)
    for spectrum in (lines, np.gradient(lines)):
        field.add(0.15 * spectrum, field.rng.standard_normal(field.y.shape))


def bad_slice(field):
    """One slice has residuals that are a third of the sky lines' variance."""
    variance = field.channel_variance()
    row = field.rng.integers(6, field.flux.shape[1] - 8)
    field.add(np.maximum(variance - 1, 0) / 3, (field.y >= row) & (field.y < row + 3))


def steep_halo(field):
    """A very bright star lies just outside the field."""
    x = field.random_place()[0]
    image = (np.hypot(field.x - x, field.y + 12) / 12) ** -2
    field.add(2000 * (field.wavelength / 7000) ** -2, image)


def halo_of_a_cool_star(field):
    """The halo of a star outside the field has that star's absorption lines and molecular bands."""
    spectrum = np.ones(len(field.flux))
    for centre in field.rng.choice(field.wavelength, len(spectrum) // 100):
        spectrum *= 1 - field.rng.uniform(0.05, 0.3) * field.profile(centre, 5)
    for head in field.rng.choice(field.wavelength, len(spectrum) // 300):
        spectrum *= 1 - 0.3 * (field.wavelength > head) * field.profile(head, 150)
    field.add(20 * spectrum, (np.hypot(field.x - field.random_place()[0], field.y + 40) / 60) ** -2)


def large_galaxy(field):
    """A galaxy with absorption lines covers most of the field."""
    (x, y), side = field.random_place(margin=12), field.flux.shape[1]
    centres = field.rng.choice(field.wavelength, len(field.flux) // 80)
    spectrum = 1 - sum(field.rng.uniform(0.03, 0.15) * field.profile(centre, 9) for centre in centres)
    field.add(12 * spectrum, np.exp(-np.hypot(field.x - x, field.y - y) / (side / 8)))


def lines_on_steep_continua(field):
    """Bright galaxies, whose continua double over the cube, each have four lines."""
    ramp, rows = np.linspace(0.7, 1.4, len(field.flux)), []
    for _ in range(6):
        x, y = field.random_place()
        image = np.exp(-np.hypot(field.x - x, field.y - y) / 2.5)
        field.add(field.rng.uniform(10, 60) * ramp[:: field.rng.choice([-1, 1])], image)
        rows += [(x, y, z, field.rng.uniform(8, 30)) for z in field.rng.uniform(3, len(ramp) - 4, 4)]
    field.add_lines(Table(rows=rows, names=("X_PIX", "Y_PIX", "Z_PIX", "SNR")))


def starburst(field):
    """A galaxy with little continuum has bright lines that cover a tenth of the field."""
    (x, y), side = field.random_place(margin=12), field.flux.shape[1]
    centres = field.rng.choice(field.wavelength[20:-20], 6)
    size = side * field.grid.pixel_scale / 14
    place = {"X_PIX": np.full(6, x), "Y_PIX": np.full(6, y), "SIZE": np.full(6, size)}
    field.add_lines(Table({**place, "LBDA_OBS": centres, "SNR": [600, 200, 150, 60, 30, 20]}))


def spoilt_channels(field):
    """The last channels hold large, smooth errors."""
    field.flux[-4:] += 50 * field.noise * _smooth_noise(field, field.flux[-4:].shape, (0, 2, 2))


def understated_slice(field):
    """STAT is a thousand times too low in one slice, over a third of the spectrum."""
    nz, ny, nx = field.flux.shape
    (channels,), row = _some_channels(field, 1, nz // 3), field.rng.integers(6, ny - 8)
    field.weight[channels, row : row + 2, nx // 6 : -nx // 6] *= 1000


def spoilt_ends(field):
    """The first three and the last two channels hold smooth errors of one sign, and of any size."""
    size = field.rng.choice([-1, 1]) * np.exp(field.rng.uniform(np.log(3), np.log(300)))
    for ends in (np.s_[:3], np.s_[-2:]):
        field.flux[ends] += size * field.noise * _smooth_noise(field, field.flux[ends].shape, (0, 2, 2)) ** 2


def spoilt_band(field):
    """Twelve channels anywhere hold smooth errors of both signs, and of any size."""
    (channels,), size = _some_channels(field, 1, 12), np.exp(field.rng.uniform(0, np.log(100)))
    field.flux[channels] += size * field.noise * _smooth_noise(field, field.flux[channels].shape, (1, 2, 2))


def _add_noise(field, where):
    """Multiply the noise by a factor of 2 to 30, of which STAT knows nothing."""
    factor = np.exp(field.rng.uniform(np.log(2), np.log(30)))
    extra = np.sqrt((factor**2 - 1) / np.where(field.weight > 0, field.weight, np.inf), dtype=np.float32)
    field.flux += where * extra * _smooth_noise(field, field.flux.shape, 0.45)


def noisy_slice(field):
    """One slice is noisier than STAT says, in every channel."""
    row = field.rng.integers(6, field.flux.shape[1] - 8)
    _add_noise(field, (field.y >= row) & (field.y < row + 2))


def noisy_stretch(field):
    """So is a block of 6 × 30 spaxels, in 150 channels."""
    (channels,), (x, y) = _some_channels(field, 1, 150), field.random_place()
    inside = (field.z >= channels.start) & (field.z < channels.stop)
    _add_noise(field, inside & (abs(field.y - y) < 3) & (abs(field.x - x) < 15))


def faded_border(field):
    """Two edges were barely exposed, so flux and noise are small there. Part of their sky is left in."""
    border = (field.x < 1) | (field.y < 2)
    field.add(_smooth_noise(field, len(field.flux), 3) ** 2, border)
    field.flux *= np.where(border, np.float32(0.1), np.float32(1))
    field.weight *= np.where(border, np.float32(100), np.float32(1))


def telluric_residuals(field):
    """The telluric A band is overcorrected, which leaves a comb of peaks on every star."""
    comb = sum(field.profile(centre, 4) for centre in np.arange(*_TELLURIC_BAND, 8))
    for _ in range(8):
        field.add(field.rng.uniform(10, 60) * (1 + 0.15 * comb), field.star_image(*field.random_place()))


def crowded_stars(field):
    """Stars with absorption lines lie about two widths of the FSF apart."""
    for _ in range(field.flux[0].size // 40):
        troughs = sum(field.profile(centre, 4) for centre in field.rng.choice(field.wavelength, 12))
        brightness = np.exp(field.rng.uniform(np.log(0.5), np.log(50)))
        field.add(brightness * (1 - 0.2 * troughs), field.star_image(*field.random_place(margin=2)))


def telluric_bands(field):
    """Twelve bright stars keep 12 to 15 % of the telluric A and B bands."""
    teeth = np.r_[
        7594 + np.cumsum(field.rng.uniform(4, 12, 10)), 6866 + np.cumsum(field.rng.uniform(4, 12, 5))
    ]
    bands = sum(field.rng.uniform(0.5, 1) * field.profile(centre, 4) for centre in teeth)
    left = field.rng.choice([-1, 1]) * field.rng.uniform(0.12, 0.15) * bands
    for brightness in np.exp(field.rng.uniform(np.log(10), np.log(300), 12)):
        field.add(brightness * (1 + left), field.star_image(*field.random_place()))


def cool_stars(field):
    """Six bright stars have deep absorption lines, and molecular bands with sharp heads."""
    for brightness in np.exp(field.rng.uniform(np.log(3), np.log(300), 6)):
        spectrum = np.ones(len(field.flux))
        for centre in field.rng.choice(field.wavelength, len(spectrum) // 80):
            spectrum *= 1 - field.rng.uniform(0.05, 0.4) * field.profile(centre, field.rng.uniform(4, 12))
        for head in field.rng.choice(field.wavelength, len(spectrum) // 300):
            spectrum *= 1 - 0.3 * (field.wavelength > head) * field.profile(head, 150)
        field.add(brightness * spectrum, field.star_image(*field.random_place()))


def unsubtracted_sky(field):
    """The sky was never subtracted, and the slices differ in throughput by 1 %."""
    variance = field.channel_variance()
    _, ny, nx = field.flux.shape
    throughput = 1 + 0.01 * field.rng.standard_normal((ny, 2))
    field.add(15 * variance, throughput[field.y // 2, 2 * field.x // nx])


def foreground_nebula(field):
    """Patchy Galactic gas fills the field."""
    spectrum = sum(height * field.profile(centre, 2.7) for centre, height in _NEBULAR_LINES.items())
    field.add(5 * spectrum, np.exp(0.7 * _smooth_noise(field, field.flux.shape[1:], 3)))
    field.truth.unlisted += [(centre - 5, centre + 5) for centre in _NEBULAR_LINES]


def gas_in_the_sky_spectrum(field):
    """Smooth gas covers the field, and its mean was subtracted with the sky."""
    spectrum = sum(height * field.profile(centre, 2.7) for centre, height in _NEBULAR_LINES.items())
    gas = np.exp(0.7 * _smooth_noise(field, field.flux.shape[1:], 8))
    field.add(3 * spectrum, gas - gas.mean())
    field.truth.unlisted += [(centre - 5, centre + 5) for centre in _NEBULAR_LINES]


def close_pairs(field):
    """Lines of S/N 15 lie three widths of the FSF from lines that are ten times brighter."""
    apart = 3 * np.median(field.grid.fsf.fwhm) / field.grid.pixel_scale
    rows = []
    for z in np.linspace(0, len(field.flux), 14)[1:-1]:
        (x, y), angle = field.random_place(margin=apart + 4), field.rng.uniform(0, 2 * np.pi)
        rows += [(x, y, z, 150), (x + apart * np.cos(angle), y + apart * np.sin(angle), z, 15)]
    field.add_lines(Table(rows=rows, names=("X_PIX", "Y_PIX", "Z_PIX", "SNR")))


def quasar(field):
    """A bright quasar has lines that are 5000 km/s wide."""
    (x, y), redshift = field.random_place(margin=10), field.rng.uniform(3.0, 3.6)
    lines = {(1 + redshift) * rest: height for rest, height in _QUASAR_LINES.items()}
    spectrum = 1 + sum(height * field.profile(centre, centre / 60) for centre, height in lines.items())
    field.add(60 * spectrum, field.star_image(x, y))
    field.truth.galaxies.append((x, y, redshift))
    field.truth.unlisted += [(centre * (1 - 1 / 60), centre * (1 + 1 / 60)) for centre in lines]


def quasars(field):
    """Two quasars of any brightness lie between redshifts 1 and 4.5, with lines 2000 to 8000 km/s wide."""
    side = field.flux.shape[1]
    for x, y in field.rng.uniform(-2, 2, (2, 2)) + side * np.array([[0.25], [0.75]]):
        redshift, width = (
            field.rng.uniform(1, 4.5),
            np.exp(field.rng.uniform(np.log(2000), np.log(8000))) / 3e5,
        )
        rest, lines = field.wavelength / (1 + redshift), 0
        for centre, equivalent_width in _QUASAR_SPECTRUM.items():
            height = equivalent_width * field.rng.lognormal(0, 0.3) / (1.064 * width * centre)
            lines = lines + height * field.profile(observed := centre * (1 + redshift), width * observed)
            if field.wavelength[0] < observed < field.wavelength[-1]:
                field.truth.unlisted.append((observed * (1 - width), observed * (1 + width)))
        spectrum = ((field.wavelength / 7000) ** -1.5 * (1 + lines)) * np.where(rest < 1215, 0.55, 1)
        field.add(np.exp(field.rng.uniform(np.log(4), np.log(100))) * spectrum, field.star_image(x, y))
        field.truth.galaxies.append((x, y, redshift))
        field.truth.outlines.append((np.hypot(field.x - x, field.y - y)[0] < 8, redshift))


def _add_knots(field, x, y, speed, redshift, lines, continuum):
    """One galaxy as many knots, each with its own velocity. ``lines`` gives the S/N in a usual knot."""
    strength = field.rng.lognormal(0, 0.5, len(x))
    rows = [
        (*knot[:2], rest * (1 + redshift) * (1 + knot[2] / 3e5), snr * knot[3], 0.25, 3.5)
        for knot in zip(x, y, speed, strength, strict=True)
        for rest, snr in lines.items()
        if field.wavelength[10] < rest * (1 + redshift) < field.wavelength[-10]
    ]
    if rows:
        field.add_lines(Table(rows=rows, names=("X_PIX", "Y_PIX", "LBDA_OBS", "SNR", "SIZE", "FWHM")), KNOTS)
    distance = np.hypot(field.x[0, ..., None] - x, field.y[0, ..., None] - y)
    field.add(np.full(len(field.flux), continuum), np.exp(-0.5 * (distance / 3) ** 2) @ strength)
    field.truth.outlines.append((distance.min(axis=2) < 4, redshift))


def spiral(field):
    """An inclined spiral, 7″ across, rotates at 200 km/s and has twenty H II regions."""
    radius, angle = field.rng.uniform(1, 18, 20), field.rng.uniform(0, 2 * np.pi, 20)
    x, y = np.array([radius * np.cos(angle), 0.6 * radius * np.sin(angle)]) + field.flux.shape[1] / 2
    lines = {4861.3: 5, 5006.8: 4, 6562.8: 20, 6583.5: 7, 6716.4: 4, 6730.8: 3}
    _add_knots(
        field, x, y, 200 * np.tanh(radius / 5) * np.cos(angle), field.rng.uniform(0.1, 0.35), lines, 0.5
    )


def arc(field):
    """A lensed [O II] emitter is an arc of eight knots, 8″ long, with a faint continuum."""
    angle, side = np.linspace(-0.7, 0.7, 8) + field.rng.uniform(-0.05, 0.05, 8), field.flux.shape[1]
    x, y = side / 2 + 30 * np.sin(angle), side / 2 + 30 * np.cos(angle) - 26
    lines = {3726.0: 7, 3728.8: 9, 4861.3: 4, 4958.9: 3, 5006.8: 9}
    _add_knots(field, x, y, 60 * angle, field.rng.uniform(0.5, 0.85), lines, 0.08)


def broad_lines_on_stars(field):
    """Bright point sources have a sloped continuum, and a line that fills half of a short cube."""
    middle, length = field.wavelength.mean(), np.ptp(field.wavelength)
    for _ in range(4):
        slope = field.rng.choice([-1, 1]) * 8e-4 * (field.wavelength - middle)
        spectrum = 200 * (1 + slope) + 50 * field.profile(middle, length / 5)
        field.add(spectrum, field.star_image(*field.random_place()))
    field.truth.unlisted.append((middle - length / 10, middle + length / 10))


def axis_named_for_its_unit(field):
    """The header calls the spectral axis ANGSTROMS."""

    def edit(hdus, rng):
        for hdu in hdus[1:3]:
            hdu.header["CTYPE3"] = "ANGSTROMS"

    field.edit_cube = edit


def space_telescope(field):
    """The header is that of JWST's NIRSpec: microns, small spaxels and no FSF."""

    def edit(hdus, rng):
        del hdus[0].header["FSF*"]
        hdus[0].header.update(TELESCOP="JWST", INSTRUME="NIRSPEC")
        for hdu in hdus[1:3]:
            hdu.header.update(CTYPE3="WAVE", CUNIT3="um", CRVAL3=3.9, CD3_3=6.65e-4)
            hdu.header.update({name: hdu.header[name] / 4 for name in ("CD1_1", "CD2_2")})

    field.edit_cube = edit
    field.truth.lines["FLUX"] *= 6.65 / field.grid.channel_width


def _bin_spaxels(field, rows, columns):
    """Sum the spaxels in blocks."""
    nz, ny, nx = field.flux.shape
    shape = nz, ny // rows, nx // columns

    def summed(values):
        whole = values[:, : shape[1] * rows, : shape[2] * columns]
        return whole.reshape(nz, shape[1], rows, shape[2], columns).sum(axis=(2, 4))

    with np.errstate(divide="ignore"):
        field.flux, field.weight = summed(field.flux), 1 / summed(1 / field.weight)
    field.grid = replace(field.grid, shape=shape)
    for name, size in (("Y_PIX", rows), ("X_PIX", columns)):
        field.truth.lines[name] = (field.truth.lines[name] + 0.5) / size - 0.5


def nirspec(field):
    """A cube as JWST's NIRSpec gives it: an FSF of 1.3 spaxels, microns, MJy/sr, SCI and ERR."""
    _bin_spaxels(field, 3, 3)
    field.truth.lines["FLUX"] *= 6.65 / field.grid.channel_width

    def edit(hdus, rng):
        del hdus[0].header["FSF*"]
        hdus[0].header.update(TELESCOP="JWST", INSTRUME="NIRSPEC", GRATING="G395H")
        angstroms = 39000 + 6.65 * np.arange(len(hdus[1].data))[:, None, None]
        # F_ν = F_λ λ² / c, a megajansky is 1e-17 erg/s/cm²/Hz, and a spaxel covers 0.1″ squared.
        factor = 1e-20 * angstroms**2 / 2.99792458e18 / 1e-17 / np.radians(0.1 / 3600) ** 2
        for hdu, name, values in ((hdus[1], "SCI", hdus[1].data), (hdus[2], "ERR", np.sqrt(hdus[2].data))):
            hdu.data = (values * factor).astype(np.float32)
            hdu.header.update(EXTNAME=name, BUNIT="MJy/sr", CD1_1=-0.1 / 3600, CD2_2=0.1 / 3600)
            hdu.header.update(CTYPE3="WAVE", CUNIT3="um", CRVAL3=3.9, CD3_3=6.65e-4)

    field.edit_cube = edit


def coarse_pixels(field):
    """The spaxels are those of a wide slicer of KCWI, 1.2″ × 0.3″, and the header has no FSF."""
    _bin_spaxels(field, 1, 4)

    def edit(hdus, rng):
        del hdus[0].header["FSF*"]
        hdus[0].header["INSTRUME"] = "KCWI"
        for hdu in hdus[1:3]:
            hdu.header.update(CD1_1=-1.2 / 3600, CD2_2=0.3 / 3600)

    field.edit_cube = edit


def exposures_on_their_own_grids(field):
    """Each exposure's header is shifted by a fraction of a pixel and of a channel."""

    def edit(hdus, rng):
        for name in ("CRPIX1", "CRVAL3"):
            shift = rng.uniform(-0.35, 0.35)
            for hdu in hdus[1:3]:
                hdu.header[name] += shift

    field.edit_exposure = edit


def move_to_own_grid(hdus, shift, error=(0, 0)):
    """Resample a file so that its voxels move by ``shift`` along z, y and x, and say so in its header.

    The header then puts everything ``error`` spaxels too far along y and x.
    """
    flux, variance = (hdu.data.astype(np.float32) for hdu in hdus[1:3])
    variance = ndimage.shift(variance, shift, order=1, cval=np.nan)
    flux = np.where(np.isnan(variance), np.nan, ndimage.shift(np.nan_to_num(flux), shift, order=5))
    for hdu, values in zip(hdus[1:3], (flux, variance), strict=True):
        hdu.data = values
        hdu.header["CRVAL3"] -= shift[0] * hdu.header["CD3_3"]
        hdu.header["CRPIX2"] += shift[1] - error[0]
        hdu.header["CRPIX1"] += shift[2] - error[1]


def as_eso_writes_it(hdus, rng, error=0.6):
    """An exposure has its own grid, and lacks a pointing correction of ``error`` arcseconds."""
    angle, spaxels = rng.uniform(0, 2 * np.pi), error / 3600 / abs(hdus[1].header["CD2_2"])
    move_to_own_grid(hdus, rng.uniform(-0.5, 0.5, 3), spaxels * np.array([np.sin(angle), np.cos(angle)]))


def exposures_without_pointing_corrections(field):
    """Each exposure is resampled onto its own grid, and its header is 0.6″ off."""
    field.edit_exposure = as_eso_writes_it


def with_null_cubes(field):
    """Three cubes of pure noise come with the field."""
    start = field.wavelength[0]
    seeds = field.rng.integers(10**7, 10**8, 3).tolist()
    field.null_cubes = [simulate(field.flux.shape, s, emitters=0, first_wavelength=start).cube for s in seeds]
