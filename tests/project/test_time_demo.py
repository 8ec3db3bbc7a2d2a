import numpy as np

from demo_output import assert_is_a_picture, rows


def test_time_evolution(demo, folder):
    outputs = [
        demo("time_evolution", "--cells", cells, "--steps", 8, "--output", folder).split("\n\n")
        for cells in (16, 32)
    ]
    coarse, fine = (rows(diffusion, r"[\d.]+")[:, 0] for diffusion, _ in outputs)
    np.testing.assert_allclose(coarse / fine, [4] * 4, rtol=0.15)
    _, mixing, factorizations = rows(outputs[1][1], r"\d+").T
    assert np.all(np.diff(mixing) < 0)
    assert np.all(factorizations == factorizations[0])
    assert (folder / "allen_cahn.xdmf").read_text().count("<Time ") == 9
    assert_is_a_picture(folder / "time_evolution.png")
