//! A disk that fills up: a small tmpfs in a mount namespace that ends with the test.

use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use super::*;

const MOUNT_POINT: &str = "FULL_DISK_MOUNT_POINT";

struct Disk(PathBuf);

impl Disk {
    /// Runs the calling test again in a namespace, and has a disk only there.
    fn of_its_own() -> Option<Self> {
        if let Some(path) = std::env::var_os(MOUNT_POINT) {
            let mut mount = Command::new("mount");
            mount
                .args(["-t", "tmpfs", "-o", "size=32m", "tmpfs"])
                .arg(&path);
            assert!(mount.status().unwrap().success());
            return Some(Self(path.into()));
        }
        let (folder, thread) = (tempfile::tempdir().unwrap(), std::thread::current());
        let inner = Command::new("unshare")
            .args(["--map-root-user", "--mount"])
            .arg(std::env::current_exe().unwrap())
            .args(["--include-ignored", "--exact", thread.name().unwrap()])
            .env(MOUNT_POINT, folder.path())
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&inner.stdout) + String::from_utf8_lossy(&inner.stderr);
        assert!(
            inner.status.success() && said.contains(" 1 passed"),
            "{said}"
        );
        None
    }

    fn path(&self) -> &str {
        self.0.to_str().unwrap()
    }

    fn fill(&self) {
        let mut ballast = std::fs::File::create(self.0.join("ballast")).unwrap();
        while ballast.write_all(&[1; 4096]).is_ok() {}
    }

    fn free(&self) {
        std::fs::remove_file(self.0.join("ballast")).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs unshare"]
async fn the_embedded_store_gives_503_and_recovers() {
    let Some(disk) = Disk::of_its_own() else {
        return;
    };
    let setup = Setup::new(Store::Embedded).top(&format!("data_dir = '{}'", disk.path()));
    let mut attp = Workload::authority(setup).await;
    let mut load = Workload::start(8, &[&attp]).await;
    for crash in [false, true] {
        disk.fill();
        load.refusal().await;
        assert!(attp.log().contains("disk is full"));
        let unready = async || attp.get(As::Nobody, "/readyz").await.status == 503;
        eventually("a replica that can write no kill is not ready", unready).await;
        if crash {
            attp.crash();
        }
        disk.free();
        if crash {
            attp.crash_and_restart().await;
        }
        load.progress().await;
    }
    load.check(&attp).await;
    attp.get(As::Nobody, "/readyz").await.ok();
}

/// Redis refuses writes until it can append again.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs unshare and redis-server"]
async fn a_redis_that_syncs_each_second_gives_503_and_recovers() {
    let Some(disk) = Disk::of_its_own() else {
        return;
    };
    let mut redis = Redis::start_with(&["--dir", disk.path()]);
    let attp = Workload::authority(Setup::on(&redis.url())).await;
    let mut load = Workload::start(9, &[&attp]).await;
    disk.fill();
    load.refusal().await;
    assert!(attp.log().contains("cannot write to its disk"));
    disk.free();
    load.progress().await;
    // What is checked has come back from the file.
    redis.command(&["CONFIG", "SET", "appendfsync", "always"]);
    load.progress().await;
    redis.crash();
    redis.restart();
    load.check(&attp).await;
}

/// Redis exits rather than acknowledge what it cannot append.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs unshare and redis-server"]
async fn a_redis_that_always_syncs_gives_503_and_recovers() {
    let Some(disk) = Disk::of_its_own() else {
        return;
    };
    let mut redis = Redis::start_with(&[SYNC_ALWAYS, ["--dir", disk.path()]].concat());
    let attp = Workload::authority(Setup::on(&redis.url())).await;
    let mut load = Workload::start(10, &[&attp]).await;
    disk.fill();
    load.refusal().await;
    attp.get(As::Nobody, "/readyz")
        .await
        .refused(503, &["store"]);
    redis.crash();
    disk.free();
    redis.restart();
    load.check(&attp).await;
}
