import re
import shlex

import numpy as np
from helpers import ROOT


def test_the_radio_is_wrong_until_it_is_calibrated(cli):
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    stand_ins, calibrate, estimate = re.findall(r"^```(?:python|sh)\n(.*?)^```", page, re.S | re.M)[:3]
    exec(stand_ins, {})
    cli(*shlex.split(calibrate.replace("\\\n", ""))[1:])
    found = [capture["azimuth_deg"] for capture in cli(*estimate.split()[1:], "--json").captures]
    np.testing.assert_allclose(found, [[20], [30], [40], [50]], atol=0.2)
    words = ("moving.sigmf-meta", "--positions", "ring.csv", "--duration", "8ms", "--sources", 1, "--method", "bsc")
    assert abs(cli("estimate", *words, "--json").captures[0]["azimuth_deg"][0] - 20) > 5


def test_the_matlab_walk_needs_no_clone_and_ends_without_a_warning(cli):
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    stand_ins, _, both = re.findall(r"^```(?:python|sh)\n(.*?)^```", page, re.S | re.M)[3:]
    exec(stand_ins, {})
    _, done = (cli(*shlex.split(command)[1:]) for command in both.replace("\\\n", "").splitlines())
    (capture,) = done.captures
    assert not done.err and capture["reliable"] == [True, True]
    assert (abs(np.subtract(capture["azimuth_deg"], [-38.58, 26.97])) < 3 * np.array(capture["azimuth_std_deg"])).all()
