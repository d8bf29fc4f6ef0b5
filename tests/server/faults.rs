//! A disk that fills up, fails to sync, and loses what was not synced.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use redis_set::Surroundings;
use redis_set::persist::{DataFile, Disk, RealDisk};

use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    /// No more space can be set aside, but what was set aside can be written.
    Full,
    ShortWrite,
    FailedSync,
    FailedRename,
}

#[derive(Default)]
struct State {
    fault: Option<Fault>,
    syncs: usize,
    /// By inode: the file, held open so that the number is not used again, and its synced bytes.
    synced: HashMap<u64, (std::fs::File, Vec<u8>)>,
    /// The folder as it was last synced.
    names: BTreeMap<String, u64>,
}

#[derive(Default)]
struct TestDisk(Mutex<State>);

impl TestDisk {
    fn set(&self, fault: Option<Fault>) {
        self.0.lock().unwrap().fault = fault;
    }

    fn fail_if(&self, fault: Fault, code: i32) -> io::Result<()> {
        if self.0.lock().unwrap().fault == Some(fault) {
            Err(io::Error::from_raw_os_error(code))
        } else {
            Ok(())
        }
    }

    /// What a power cut would leave.
    fn survivors(&self) -> TempDir {
        let state = self.0.lock().unwrap();
        let bytes = |inode| state.synced.get(inode).map(|it| it.1.clone()).unwrap_or_default();
        folder_of(&state.names.iter().map(|(name, inode)| (name.clone(), bytes(inode))).collect())
    }
}

impl Disk for TestDisk {
    fn write(&self, to: &DataFile, bytes: &[u8], offset: u64) -> io::Result<()> {
        if to.path.extension().is_some_and(|it| it == "tmp") {
            self.fail_if(Fault::Full, libc::ENOSPC)?;
        }
        let outcome = self.fail_if(Fault::ShortWrite, libc::ENOSPC);
        RealDisk
            .write(to, if outcome.is_ok() { bytes } else { &bytes[..bytes.len() / 2] }, offset)
            .and(outcome)
    }

    fn reserve(&self, _: &DataFile, _: u64, _: u64) -> io::Result<()> {
        self.fail_if(Fault::Full, libc::ENOSPC).and(self.fail_if(Fault::ShortWrite, libc::ENOSPC))
    }

    fn sync(&self, data: &DataFile) -> io::Result<()> {
        self.fail_if(Fault::FailedSync, libc::EIO)?;
        // A log that a snapshot has replaced may be gone.
        let Ok(bytes) = std::fs::read(&data.path) else { return Ok(()) };
        std::thread::sleep(std::time::Duration::from_millis(1));
        let mut state = self.0.lock().unwrap();
        state.syncs += 1;
        let synced = state
            .synced
            .entry(data.file.metadata()?.ino())
            .or_insert((data.file.try_clone()?, Vec::new()));
        if bytes.len() >= synced.1.len() {
            synced.1 = bytes;
        }
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.fail_if(Fault::FailedRename, libc::EIO).and_then(|()| RealDisk.rename(from, to))
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        let entries = std::fs::read_dir(folder)?.flatten();
        self.0.lock().unwrap().names =
            entries.map(|it| (it.file_name().into_string().unwrap(), it.ino())).collect();
        Ok(())
    }
}

struct Rig {
    server: Server,
    disk: Arc<TestDisk>,
    path: PathBuf,
    _data: TempDir,
}

fn rig(settings: Settings) -> Rig {
    let (data, disk) = (folder(), Arc::new(TestDisk::default()));
    let surroundings = Surroundings { disk: Some(disk.clone()), ..Surroundings::default() };
    let server = Server::try_start(
        config(settings).with("dir", data.path().to_str().unwrap()).unwrap(),
        surroundings,
    )
    .unwrap();
    Rig { server, disk, path: data.path().into(), _data: data }
}

fn members_in(data: &TempDir) -> std::collections::BTreeSet<Vec<u8>> {
    Server::in_folder(data.path(), &[]).connect().run("SMEMBERS s").members()
}

#[test]
fn under_always_a_power_cut_loses_no_acknowledged_write_and_syncs_are_shared() {
    let Rig { server, disk, .. } = &rig(&[("appendonly", "yes"), ("appendfsync", "always")]);
    std::thread::scope(|scope| {
        for writer in 0..16 {
            scope.spawn(move || {
                let mut redis = server.connect();
                for n in 0..50 {
                    redis.expect(&format!("SADD s {writer}:{n}"), 1);
                    if n % 16 == writer && writer % 4 == 0 {
                        assert!(
                            members_in(&disk.survivors())
                                .contains(format!("{writer}:{n}").as_bytes())
                        );
                        redis.run("BGREWRITEAOF");
                    }
                }
            });
        }
    });
    assert_eq!(members_in(&disk.survivors()).len(), 800);
    assert!(disk.0.lock().unwrap().syncs < 600);
}

#[test]
fn under_everysec_a_write_reaches_the_disk_unasked_and_a_snapshot_before_its_reply() {
    let logged = rig(&[("appendonly", "yes")]);
    logged.server.connect().expect("SADD s a", 1);
    eventually("the sync", || members_in(&logged.disk.survivors()).len() == 1);
    let saved = rig(&[]);
    assert_eq!(saved.server.connect().pipeline(&["SADD s a", "SAVE"]), [1.into(), OK]);
    assert_eq!(members_in(&saved.disk.survivors()).len(), 1);
}

#[test]
fn a_failing_log_refuses_writes_serves_reads_and_recovers() {
    let faults = [Fault::Full, Fault::ShortWrite, Fault::FailedSync];
    for (fault, policy) in
        faults.into_iter().flat_map(|fault| [(fault, "always"), (fault, "everysec")])
    {
        let Rig { server, disk, path, .. } =
            &rig(&[("appendonly", "yes"), ("appendfsync", policy)]);
        let (mut redis, mut acknowledged) = (server.connect(), vec![b"first".to_vec()]);
        redis.expect("SADD s first", 1);
        disk.set(Some(fault));
        eventually("a refusal", || {
            let member = format!("{:04000}", acknowledged.len());
            let reply = redis.run(&format!("SADD s {member}"));
            acknowledged.extend((reply == 1.into()).then(|| member.into()));
            reply.satisfies(&error("MISCONF Errors writing to the AOF file: "))
        });
        redis.expect("SADD s refused", error("MISCONF"));
        redis.expect("SMISMEMBER s first refused", array([1, 0]));
        if fault == Fault::Full {
            redis.expect("SCARD s", acknowledged.len() as i64);
        }
        assert_eq!(redis.info("aof_last_write_status"), "err");
        let kept = members_in(&folder_of(&files_in(path)));
        assert!(acknowledged.iter().all(|member| kept.contains(member)), "{fault:?} {policy}");
        disk.set(None);
        eventually("service", || redis.run("SADD s last") == 1.into());
        redis.expect("CONFIG SET appendfsync always", OK);
        redis.expect("SADD s synced", 1);
        assert!(
            members_in(&disk.survivors()) == redis.run("SMEMBERS s").members(),
            "{fault:?} {policy}"
        );
    }
}

#[test]
fn a_failed_snapshot_keeps_the_last_good_one_and_refuses_writes_until_one_works() {
    for fault in [Fault::Full, Fault::ShortWrite, Fault::FailedSync, Fault::FailedRename] {
        let Rig { server, disk, path, .. } = &rig(&[("save", "3600 1")]);
        let mut redis = server.connect();
        redis.pipeline(&["SADD s a", "SAVE", "SADD s b"]);
        let good = files_in(path);
        disk.set(Some(fault));
        redis.expect("SAVE", error("ERR the snapshot failed: "));
        assert!(files_in(path) == good);
        redis.expect("SADD s c", error("MISCONF"));
        redis.expect("SHUTDOWN", error("ERR Errors trying to SHUTDOWN"));
        redis.expect("CONFIG SET appendonly yes", error("ERR CONFIG SET failed"));
        redis.expect("CONFIG GET appendonly", array(["appendonly", "no"]));
        redis.expect("SCARD s", 2);
        disk.set(None);
        eventually("service", || redis.run("SADD s c") == 1.into());
        assert_eq!(members_in(&disk.survivors()).len(), 2);
    }
}

#[test]
fn a_failed_compaction_leaves_logs_that_still_hold_everything() {
    let Rig { server, disk, path, .. } = &rig(&[("appendonly", "yes")]);
    let mut redis = server.connect();
    disk.set(Some(Fault::FailedRename));
    for n in 0..3 {
        redis.expect(&format!("SADD s {n}"), 1);
        (0..3).for_each(|_| redis.expect("SAVE", error("ERR the snapshot failed")));
    }
    redis.expect("SADD s last", 1);
    assert_eq!((files_in(path).len(), members_in(&folder_of(&files_in(path))).len()), (4, 4));
    disk.set(None);
    redis.expect("SAVE", OK);
    assert_eq!((files_in(path).len(), members_in(&disk.survivors()).len()), (3, 4));
}

/// Fails one step of a snapshot, or all from there on, and notes what a crash before each would leave.
struct Stepper {
    disk: TestDisk,
    folder: PathBuf,
    /// Steps until the one that fails; `None` while nothing is counted.
    left: Mutex<Option<i64>>,
    stays_broken: bool,
    acknowledged: Mutex<Vec<Vec<u8>>>,
    crashes: Mutex<Vec<(usize, TempDir)>>,
}

impl Stepper {
    fn crash(&self) {
        let acknowledged = self.acknowledged.lock().unwrap().len();
        let left = [folder_of(&files_in(&self.folder)), self.disk.survivors()];
        self.crashes.lock().unwrap().extend(left.map(|files| (acknowledged, files)));
    }

    fn step(&self, belongs_to_snapshot: bool) -> io::Result<()> {
        let mut guard = self.left.lock().unwrap();
        let Some(left) = guard.as_mut() else { return Ok(()) };
        let mut fails = *left < 0 && self.stays_broken;
        if belongs_to_snapshot && std::thread::current().name() != Some("log") {
            fails |= *left == 0;
            *left -= 1;
            // Earlier steps are those of the run before.
            if *left < 1 {
                drop(guard);
                std::thread::sleep(std::time::Duration::from_millis(3));
                self.crash();
            }
        }
        if fails { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    }
}

impl Disk for Stepper {
    fn write(&self, to: &DataFile, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.step(offset == 0).and_then(|()| self.disk.write(to, bytes, offset))
    }

    fn reserve(&self, data: &DataFile, offset: u64, length: u64) -> io::Result<()> {
        self.disk.reserve(data, offset, length)
    }

    fn sync(&self, data: &DataFile) -> io::Result<()> {
        self.step(true).and_then(|()| self.disk.sync(data))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.step(true).and_then(|()| self.disk.rename(from, to))
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        self.step(true).and_then(|()| self.disk.sync_folder(folder))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Start {
    Off,
    Live,
    Stuck,
    Broken,
}

/// False if the snapshot has no step of this number.
fn fail_step(start: Start, step: i64, stays_broken: bool) -> bool {
    let data = folder();
    let stepper = Arc::new(Stepper {
        disk: TestDisk::default(),
        folder: data.path().into(),
        left: Mutex::new(None),
        stays_broken,
        acknowledged: Mutex::default(),
        crashes: Mutex::default(),
    });
    let is_on = if start == Start::Off { "no" } else { "yes" };
    let settings =
        [("appendonly", is_on), ("appendfsync", "always"), ("dir", data.path().to_str().unwrap())];
    let surroundings = Surroundings { disk: Some(stepper.clone()), ..Surroundings::default() };
    let server = Server::try_start(config(&settings), surroundings).unwrap();
    let (mut redis, mut writer) = (server.connect(), server.connect());
    let mut count = 0;
    let mut write = || {
        count += 1;
        let is_acknowledged = writer.run(&format!("SADD s {count}")) == 1.into();
        stepper
            .acknowledged
            .lock()
            .unwrap()
            .extend(is_acknowledged.then(|| count.to_string().into()));
        is_acknowledged
    };
    write();
    if start == Start::Off {
        redis.expect("SAVE", OK);
    } else if start != Start::Live {
        stepper.disk.set(Some(if start == Start::Stuck { Fault::Full } else { Fault::FailedSync }));
        // A full disk is noticed when more space is wanted.
        redis.call(&[b"SET", b"large", &[b'x'; 300_000]]);
        assert!(!write());
        // The log stays stuck, but the snapshot has room.
        stepper.disk.set(None);
        redis.expect(if start == Start::Stuck { "DEBUG DISK FULL" } else { "DEBUG DISK OK" }, OK);
    }
    *stepper.left.lock().unwrap() = Some(step);
    std::thread::scope(|scope| {
        let command = if start == Start::Off { "CONFIG SET appendonly yes" } else { "SAVE" };
        let saver = scope.spawn(|| redis.run(command));
        // A log that is being turned on has promised nothing.
        while !saver.is_finished() && start != Start::Off {
            write();
        }
    });
    crate::seams::wait_for_snapshot(&mut redis);
    let has_failed = stepper.left.lock().unwrap().take().unwrap() < 0;
    stepper.crash();
    redis.expect("DEBUG DISK OK", OK);
    eventually("a snapshot", || redis.run("SAVE") == OK);
    redis.expect("CONFIG SET appendonly yes", OK);
    eventually("service", &mut write);
    crate::seams::wait_for_snapshot(&mut redis);
    stepper.crash();
    let acknowledged = stepper.acknowledged.lock().unwrap();
    for (count, files) in stepper.crashes.lock().unwrap().iter() {
        let kept = members_in(files);
        assert!(
            acknowledged[..*count].iter().all(|it| kept.contains(it)),
            "{start:?}, step {step}"
        );
    }
    has_failed
}

#[test]
fn a_fault_or_a_crash_at_any_step_of_a_snapshot_loses_nothing_acknowledged() {
    for start in [Start::Off, Start::Live, Start::Stuck, Start::Broken] {
        for stays_broken in [false, true] {
            let steps = (0..30).take_while(|&step| fail_step(start, step, stays_broken)).count();
            assert!((7..30).contains(&steps), "{start:?} has {steps} steps");
        }
    }
}
