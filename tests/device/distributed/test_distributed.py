import pytest
import torch
from torch.distributed.checkpoint import FileSystemReader

from tests.device.distributed import scenarios
from tests.device.distributed.launch import launch
from tests.device.distributed.scenarios import METHODS, RESUMED, flat, network, train
from tests.helpers import assert_near
from torchqn import Status

pytestmark = pytest.mark.xdist_group("ranks")  # one worker, so one launch


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    for name in RESUMED:
        scenarios.save_halfway(name, folder / f"{name}-1.pt")
    for name in scenarios.RESHARDED:
        scenarios.save_shares(name, folder / f"{name}-1")
    return folder


@pytest.fixture(scope="module")
def launches(folder):
    return {ranks: launch(scenarios.healthy, ranks, folder) for ranks in (2, 3)}


@pytest.fixture(params=[2, 3])
def ranks(request, launches):
    return launches[request.param]


def on_two_and_some_on_three(names):
    cases = [*((2, name) for name in names), *((3, name) for name in scenarios.ON_THREE)]
    return pytest.mark.parametrize(("ranks", "name"), cases, indirect=["ranks"])


def alone(name, width=5):
    model = network(width)
    optimizer = train(name, model)
    return flat(model), optimizer.inverse_hessian()


def assert_all_at(points, expected):
    assert all(torch.equal(point, points[0]) for point in points)
    assert_near(points[0], expected, 1e-8)


@pytest.mark.slow
@on_two_and_some_on_three(METHODS)
def test_ranks_follow_one_process(ranks, name):
    x, h = alone(name)
    assert_all_at([rank[name][0] for rank in ranks], x)
    assert_near(ranks[-1][name][1], h, 1e-5 * h.abs().max())


@pytest.mark.parametrize("name", scenarios.PRIMED)
def test_ranks_share_one_factored_h0(launches, name):
    points, foretold, losses = zip(*(rank["primed", name] for rank in launches[2]), strict=True)
    assert_all_at(points, foretold[-1])
    assert losses[0] < 30 * scenarios.primed(name)[2]  # rounding has long since parted the paths


def test_ranks_take_up_self_scaling_together_and_resume_it(launches):
    points, foretold, is_self_scaled = zip(*(rank["long run"] for rank in launches[2]), strict=True)
    assert all(is_self_scaled)
    assert_all_at(points, foretold[-1])


@pytest.mark.parametrize("name", ["BFGS", "LBFGS"])
def test_under_distributed_data_parallel(ranks, name):
    assert_all_at([rank["ddp", name] for rank in ranks], alone(name)[0])


@pytest.mark.skipif(not scenarios.FSDP_ON_CPU, reason="this torch cannot shard on a CPU")
@pytest.mark.parametrize("name", ["BFGS", "LBFGS"])
@pytest.mark.parametrize("group_left_out", [False, True])
def test_sharded_parameters(ranks, name, group_left_out):
    assert_all_at([rank["fsdp", name, group_left_out] for rank in ranks], alone(name)[0])


def test_ranks_judge_their_random_draws_together(ranks):
    points, are_averaging = zip(*(rank["draws"] for rank in ranks), strict=True)
    assert all(are_averaging)
    assert all(torch.equal(point, points[0]) for point in points)
    assert_near(points[0], (len(ranks) - 1) / 2, 0.25)


def test_uneven_shards_through_the_accumulating_closure(ranks):
    assert_all_at([rank["uneven"] for rank in ranks], alone("LBFGS")[0])


@pytest.mark.parametrize("name", RESUMED)
def test_checkpoints_load_on_any_number_of_ranks(ranks, folder, name):
    expected = alone(name, width=22)[0]
    for saved_on in scenarios.SAVED_ON[len(ranks)]:
        assert_all_at([rank["resume", name, saved_on] for rank in ranks], expected)
    assert_near(scenarios.resume(name, folder / f"{name}-{len(ranks)}.pt"), expected, 1e-8)


@on_two_and_some_on_three(scenarios.RESHARDED)
def test_torch_s_distributed_checkpoints_load_on_any_number_of_ranks(ranks, folder, name):
    expected = alone(name, width=22)[0]
    for saved_on in scenarios.SAVED_ON[len(ranks)]:
        assert_all_at([rank["dcp", name, saved_on] for rank in ranks], expected)
    assert_near(scenarios.resume_shares(name, folder / f"{name}-{len(ranks)}"), expected, 1e-8)


@on_two_and_some_on_three(["SSBroyden", *RESUMED])
def test_each_rank_writes_only_its_share(ranks, folder, name):
    assert not any(rank["dcp collectives", name] for rank in ranks)
    metadata = FileSystemReader(folder / f"{name}-{len(ranks)}").read_metadata()
    written = {i.offset: at for i, at in metadata.storage_data.items() if i.fqn.endswith("share")}
    assert len({at.relative_path for at in written.values()}) == len(written) == len(ranks)


@pytest.mark.skipif(not scenarios.FSDP_ON_CPU, reason="this torch cannot shard on a CPU")
def test_a_fully_sharded_model_resumes(ranks):
    assert_all_at([rank["dcp fsdp"] for rank in ranks], alone("LBFGS-short", width=22)[0])


@pytest.mark.skipif(not scenarios.FSDP_ON_CPU, reason="this torch cannot shard on a CPU")
@pytest.mark.parametrize("original", [False, True])
def test_the_older_wrapper_is_refused_where_it_shards(ranks, original):
    assert all("fully_shard" in rank["fsdp1", "FULL_SHARD", original] for rank in ranks)
    assert_near([rank["fsdp1", "NO_SHARD", original] for rank in ranks], ranks[0]["loss"], 1e-8)


def test_each_rank_holds_its_share(ranks):
    shares = {2: [67, 66], 3: [45, 45, 43]}[len(ranks)]
    assert [rank["held", "BFGS"] for rank in ranks] == [(share, 133) for share in shares]
    assert [rank["held", "LBFGS"] for rank in ranks] == [(24, share) for share in shares]


@pytest.mark.parametrize(("history", "reductions", "reads"), [(None, 1, 2), (2, 3, 1), (12, 3, 1)])
def test_collectives_an_iteration(ranks, history, reductions, reads):
    ten = ranks[0]["collectives", history, 11] - ranks[0]["collectives", history, 1]
    assert ten == {"allreduce_": 10 * reductions, "allgather_": 10, "broadcast_": 10 * reads}


@pytest.mark.parametrize("name", ["BFGS", "LBFGS"])
def test_a_nan_on_one_rank_shortens_the_step_on_all(ranks, name):
    assert all(rank["nan", name].success for rank in ranks)
    assert_all_at([rank["nan", name].x for rank in ranks], 0.02 / (len(ranks) - 1))


def test_ranks_stop_refuse_and_warn_together_and_only_the_first_logs(ranks):
    for number, rank in enumerate(ranks):
        assert (rank["stopped"].status, rank["stopped"].n_iter) == (Status.STOPPED, 4)
        assert rank["logged"] == (number == 0)
        assert "not finite" in rank["bad start"]
        assert "not supported" in rank["refused"]
        assert ["no process_group" in text for text in rank["warnings"]] == [True]


@pytest.mark.slow
def test_when_one_rank_raises_or_dies_the_others_raise(tmp_path):
    first, second, last = launch(scenarios.faulty, 3, tmp_path)
    assert last is None
    for fault in ("raises", "dies"):
        assert issubclass(first[fault][0], RuntimeError)
        assert issubclass(second[fault][0], RuntimeError)
        assert torch.equal(first[fault][1], second[fault][1])
