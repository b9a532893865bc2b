from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bscc_models import InputError
from bscc_models.batch.models import build
from bscc_models.batch.study import plan_study
from samplers.scales import NEG, Laplace

CONFIGS = sorted((Path(__file__).resolve().parents[2] / "configs").glob("*.toml"))
MOONS = '[[data]]\nsimulator = "half_moons"\n'
MODEL = '[[estimators]]\nmodel = "BayesianConvexClustering"\n'
FILE = '[[data]]\npath = "table.csv"\n'
SIZES = {
    "half_moons": ["n_rows", "n_features"],
    "image_regression": ["side", "n_rows", "n_test"],
    "regions": ["side", "n_regions"],
    "purchases": ["n_rows"],
}


def span(points):
    return f"{{start = 1, stop = 2, points = {points}}}"


@pytest.fixture
def plan(tmp_path):
    table = {"id": list("abcdef"), "u": [1, 2, 4, 8, 9, 7.5], "v": [3, 1, 4, 1, 5, 9.5]}
    pd.DataFrame(table | {"kind": list("xxyyzz")}).to_csv(tmp_path / "table.csv", index=False)

    def planned(text, encoding="utf-8", **options):
        (tmp_path / "batch.toml").write_text(text, encoding=encoding)
        return plan_study(tmp_path / "batch.toml", **options).fits

    return planned


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("replicats = 2\n" + MOONS + MODEL, "Unknown key 'replicats'. Did you mean 'replicates'"),
        (MOONS + MODEL + "gird = {}", "estimators #1: Unknown key 'gird'. Did you mean 'grid'"),
        (MOONS + MODEL + "reduced.parms = {}", "Did you mean 'params'"),
        (MOONS + MODEL + "params.n_cluster = 2", "no argument 'n_cluster'. Did you mean 'n_clus"),
        (MOONS + MODEL + "grid.prior.scal = [1]", "Horseshoe has no argument 'scal'. Did you mean"),
        (MOONS + MODEL + "params.prior.scale = 'big'", "prior.scale must be a number"),
        (MOONS + "params.n_row = 9\n" + MODEL, "data #1: .* Did you mean 'n_rows'"),
        (MOONS + "params.n_rows = 1\n" + MODEL, "n_rows must be a whole number"),
        (MOONS.replace("half_moons", "halfmoons") + MODEL, "Did you mean 'half_moons'"),
        (MOONS + MODEL.replace("Convex", "Covex"), "Did you mean 'BayesianConvexClustering'"),
        (MOONS + '[[estimators]]\nmodel = "os.system"', "'os.system' is not an estimator"),
        (MOONS + '[[estimators]]\nmodel = "no_such.Model"', "cannot be imported"),
        ('metrics = ["rnd"]\n' + MOONS + MODEL, "Did you mean 'rand'"),
        (MOONS + MODEL + 'data = ["moon"]', "Each of data must be one of 'half_moons'"),
        (MOONS + MODEL + 'best_by = "n_clusters"', "best_by must be one of"),
        ("replicates = 0\n" + MOONS + MODEL, "replicates: This should be greater .* it is 0"),
        ('seed = "1"\n' + MOONS + MODEL, "seed: This should be a valid integer"),
        (MOONS, "The key 'estimators' is missing"),
        (MOONS + MODEL + MODEL, "Give each its own 'name'"),
        (MOONS + MODEL + "grid.n_clusters = 2", "n_clusters needs a list"),
        (MOONS + MODEL + "grid.n_clusters = [2, 2]", "lists 2 twice"),
        (MOONS + MODEL + "grid.prior.scale = {start = 0, stop = 1, points = 3}", "log scale"),
        (MOONS + MODEL + "grid.prior.scale = {start = 1, stop = 2, pts = 3}", "mean 'points'"),
        (MOONS + MODEL + "params.random_state = 1", "comes from the top-level seed"),
        (MOONS + '[[estimators]]\nmodel = "GraphFusedLasso"\npath = {}', "have a 'path'"),
        (MOONS + 'path = "table.csv"\n' + MODEL, "either 'simulator' or 'path'"),
        (MOONS + 'labels = "kind"\n' + MODEL, "Remove 'labels'"),
        (FILE + 'labels = "knd"\n' + MODEL, "Did you mean 'kind'"),
        (FILE + MODEL + 'best_by = "rand"', "give table.csv 'labels'"),
        (FILE + 'rows.kind = ["w"]\n' + MODEL, "No row has 'w'"),
        (FILE + "graph = [2, 2]\n" + MODEL, "4 nodes"),
        (
            '[[data]]\npath = "gone.csv"\nsource = "Ask Y."\n' + MODEL,
            r"no file .*gone.csv.*Ask Y\.",
        ),
        ("replicates = 1000000000\n" + MOONS + MODEL, "1,000,000,000 fits.*limit is 1,000,000"),
        (MOONS + f"replicates = {10**400}\n" + MODEL, "over a billion billion fits"),
        (MOONS + f"grid.noise = {span(2000)}\n{MODEL}grid.prior.scale = {span(2000)}", "4,000,000"),
        (MOONS + MODEL + "".join(f"grid.{c} = {span(99)}\n" for c in "abcde"), "9,509,900,499 po"),
        (MOONS + MODEL + f"grid.prior.scale = {span(10**12)}", "limit is 100,000"),
        (MOONS + MODEL + f"path.values = {span(10**12)}", "path.values .* limit is 100,000"),
        (MOONS + MODEL + "grid.prior.scale = {start = 1, stop = inf, points = 3}", "finite"),
        (MOONS + MODEL + "grid.graph = [[1, 2], [1, 2]]", "twice"),
        *(
            (f'[[data]]\nsimulator = "{simulator}"\nparams.{name} = {size}\n{MODEL}', "of memory")
            for simulator, names in SIZES.items()
            for name in names
            for size in (10**14, 10**400)
        ),
        ("title = " + "[" * 5000, "nest too deeply"),
        ("seed = " + "9" * 5000, "not valid TOML"),
        ("title = “x”", "not valid TOML.*straight quotes"),
    ],
    ids=lambda text: text[-40:],
)
def test_a_fault_is_named_with_its_place_and_remedy(plan, text, message):
    with pytest.raises(InputError, match=f"batch.toml: .*{message}"):
        plan(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_is_the_same_config(plan, encoding):
    saved = plan((MOONS + MODEL).replace("\n", "\r\n"), encoding)
    assert saved[0].recipe == plan(MOONS + MODEL)[0].recipe


def test_fits_are_listed_by_data_case_grid_point_and_replicate(plan):
    data = MOONS + "cases = [{n_rows = 10}, {n_rows = 20}]\n"
    grid = "grid.prior.scale = {start = 0.1, stop = 10, points = 3}"
    fits = plan("replicates = 2\n" + data + MODEL + grid)
    assert [(f.source.point["n_rows"], f.point["prior.scale"], f.replicate) for f in fits] == [
        (n, scale, replicate) for n in (10, 20) for scale in (0.1, 1, 10) for replicate in (0, 1)
    ]
    assert len({fit.recipe.seed for fit in fits}) == 12
    assert len({fit.recipe.data_seed for fit in fits}) == 4


def test_a_fits_seed_depends_on_nothing_but_itself_and_the_configs_seed(plan):
    (alone,) = plan(MOONS + MODEL + "params.n_clusters = 3")
    crowd = f'replicates = 4\n{FILE}{MOONS}name = "renamed"\n{MODEL}grid.n_clusters = [2, 3]'
    assert alone.recipe in [fit.recipe for fit in plan(crowd)]
    (other,) = plan("seed = 1\n" + MOONS + MODEL + "params.n_clusters = 3")
    assert other.recipe.seed != alone.recipe.seed
    assert other.recipe.data_seed != alone.recipe.data_seed


def test_reduced_tables_merge_into_the_full_size(plan):
    text = "replicates = 9\nreduced.replicates = 2\n" + MOONS + MODEL
    text += "params = {n_clusters = 2, num_samples = 900}\nreduced.params.num_samples = 50"
    assert len(plan(text)) == 9
    assert len(plan(text, replicates=4)) == 4
    small = plan(text, reduced=True)
    assert [fit.recipe.arguments for fit in small] == 2 * [{"n_clusters": 2, "num_samples": 50}]
    with pytest.raises(InputError, match="only one size"):
        plan(MOONS + MODEL, reduced=True)


def test_only_the_replicates_that_are_run_count_against_the_limit(plan):
    assert len(plan("replicates = 1000000000\n" + MOONS + MODEL, replicates=2)) == 2


def test_dotted_arguments_make_priors():
    given = {"prior": "laplace", "prior.rate": 3, "feature_prior.name": "neg", "graph": "none"}
    model = build("BayesianConvexClustering", given)
    assert (model.prior, model.feature_prior, model.graph) == (Laplace(3.0), NEG(), None)


def test_a_file_gives_its_chosen_rows_without_ids_or_labels(plan):
    data = plan(FILE + 'labels = "kind"\nrows.kind = ["x", "Z"]\n' + MODEL)[0].source.draw(0)
    assert data.X.to_dict("list") == {"u": [1, 2, 9, 7.5], "v": [3, 1, 5, 9.5]}
    assert data.labels.tolist() == [0, 0, 1, 1]


def test_each_replicate_holds_out_other_rows(plan):
    fits = plan("replicates = 4\n" + FILE + 'response = "v"\ntest_share = 0.34\n' + MODEL)
    splits = [fit.source.draw(fit.recipe.data_seed) for fit in fits]
    for data in splits:
        assert sorted([*data.y.index, *data.y_test.index]) == list("abcdef")
        assert data.X_test.shape == (2, 1)
    assert len({tuple(data.y_test) for data in splits}) > 1


def test_a_graph_file_is_matched_to_the_signal_by_id(plan, tmp_path):
    (tmp_path / "edges.csv").write_text("source,target\nf,a\nb,c\nd,e\n")
    data = plan(FILE + 'signal = "u"\ngraph = "edges.csv"\n' + MODEL)[0].source.draw(0)
    np.testing.assert_array_equal(data.graph.edges, [[0, 5], [1, 2], [3, 4]])


@pytest.mark.filterwarnings("ignore::bscc_models.errors.InputWarning")
@pytest.mark.parametrize(
    ("day_first", "edges"), [("true", [[0, 2], [1, 2]]), ("false", [[0, 1], [0, 2]])]
)
def test_a_chain_follows_the_dates_as_they_are_declared(plan, tmp_path, day_first, edges):
    rows = ["day,u,site", "02/01/2020,1,a", "02/02/2020,7,b", "01/03/2020,2,a", "03/02/2020,4,a"]
    (tmp_path / "table.csv").write_text("\n".join(rows))
    keys = f'id = "day"\nsignal = "u"\ngraph = "chain"\nday_first = {day_first}\n'
    keys += 'rows.site = ["a"]\n'
    assert plan(FILE + keys + MODEL)[0].source.draw(0).graph.edges.tolist() == edges


def test_a_column_can_be_declared_categorical(plan):
    data = plan(FILE + 'categorical = ["kind"]\n' + MODEL)[0].source.draw(0)
    assert list(data.X.select_dtypes("category")) == ["kind"]


@pytest.mark.slow
@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_each_shipped_study_is_valid_in_both_sizes(path, request):
    folder = (
        request.getfixturevalue("public_data") if "data_dir" in path.read_text("utf-8") else None
    )
    full = plan_study(path, data_dir=folder).fits
    assert full
    if path.stem != "smoke":
        small = plan_study(path, reduced=True, data_dir=folder).fits
        assert {fit.estimator for fit in small} == {fit.estimator for fit in full}
