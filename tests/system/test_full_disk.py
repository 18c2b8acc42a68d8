import subprocess

from apodotiko.store.folder import FolderStore
from tests.support.command import saved
from tests.support.processes import BIN
from tests.support.promise import assert_promise_kept
from tests.support.resources import training


def test_a_full_disk_gives_one_message_and_the_run_resumes(tmp_path):
    """A small tmpfs, in a mount namespace of this test's own."""
    file, disk = saved(tmp_path, training(stop={"maxRounds": 60})), tmp_path / "disk"
    disk.mkdir()
    script = f"""
        mount -t tmpfs -o size=8m tmpfs {disk} || exit 9
        {BIN}/apodotiko run {file} --out {disk} --workers 1 2>{tmp_path}/full.log &
        until grep -qs accuracy {tmp_path}/full.log; do sleep 0.02; done
        while kill -0 $! 2>/dev/null; do cat /dev/zero >>{disk}/filler 2>/dev/null; done
        wait $!; echo "first $?"
        rm {disk}/filler
        {BIN}/apodotiko run {file} --out {disk} --workers 1 && cp -r {disk} {tmp_path}/copy
    """
    done = subprocess.run(
        ["unshare", "--mount", "--map-root-user", "bash", "-c", script], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0 and "first 1" in done.stdout and "resuming after round" in done.stderr, done
    log = (tmp_path / "full.log").read_text()
    assert "No space left on device; the same command resumes" in log.splitlines()[-1] and "Traceback" not in log
    state, _ = assert_promise_kept(FolderStore(tmp_path / "copy" / "store"))
    assert (state.rounds, state.totals.failures) == (60, 0)
