//! The states of the log, and every move between them.
//!
//! | state | a restart loads the file | new writes | acknowledges |
//! | --- | --- | --- | --- |
//! | `Off` | | run | at once |
//! | `Live` | yes | run | what is in the file |
//! | `Stuck` | yes | are refused | what is in the file |
//! | `Broken` | | are refused | nothing |
//! | `Superseded` | | run | nothing yet |
//! | `Provisional` | once its snapshot lands | as before | as before |

use std::io;

use super::LogFile;

#[derive(Default)]
pub enum State {
    #[default]
    Off,
    Live(LogFile),
    /// A write failed and was undone, or no space could be set aside. It is tried again.
    Stuck(LogFile, String),
    /// The file cannot be trusted, so only a snapshot helps.
    Broken(String),
    /// A primary's copy has replaced the data that the files describe.
    Superseded,
    /// The file starts from a snapshot that is being written, and follows this.
    Provisional(LogFile, After),
}

pub enum After {
    Off,
    Superseded,
    Failure(String),
}

pub enum Event<'a> {
    /// All that was pending is in the file, with headroom.
    Wrote,
    /// The file is as it was before the write.
    WriteFailed(&'a io::Error),
    /// A sync failed, after which the system may have dropped pages and would not say so again; or
    /// a write could not be undone.
    FileLost(&'a io::Error),
    /// The files on disk lead up to this one.
    Continued(LogFile),
    StartedAfresh(LogFile),
    SnapshotLanded,
    SnapshotFailed(&'a io::Error),
    DataReplaced,
    TurnedOff,
}

impl State {
    pub fn after(self, event: Event) -> State {
        use State::*;
        match (self, event) {
            (_, Event::TurnedOff) => Off,
            (_, Event::Continued(file)) => Live(file),
            (Off, Event::StartedAfresh(file)) => Provisional(file, After::Off),
            (Stuck(_, why) | Broken(why), Event::StartedAfresh(file)) => {
                Provisional(file, After::Failure(why))
            }
            (_, Event::StartedAfresh(file)) => Provisional(file, After::Superseded),
            (Off, _) => Off,
            (Stuck(_, why) | Broken(why), Event::DataReplaced) => Broken(why),
            (_, Event::DataReplaced) => Superseded,
            (Stuck(file, _), Event::Wrote) => Live(file),
            (Live(file) | Stuck(file, _), Event::WriteFailed(error)) => {
                Stuck(file, error.to_string())
            }
            (_, Event::WriteFailed(error) | Event::FileLost(error)) => Broken(error.to_string()),
            (Provisional(file, _), Event::SnapshotLanded) => Live(file),
            (Provisional(..) | Superseded, Event::SnapshotFailed(error)) => {
                Broken(error.to_string())
            }
            (same, Event::Wrote | Event::SnapshotLanded | Event::SnapshotFailed(_)) => same,
        }
    }

    pub fn file(&mut self) -> Option<&mut LogFile> {
        match self {
            State::Live(file) | State::Stuck(file, _) | State::Provisional(file, _) => Some(file),
            State::Off | State::Broken(_) | State::Superseded => None,
        }
    }

    /// Whether a write that is in the file may be acknowledged. A log that is being turned on has
    /// promised nothing yet.
    pub fn acknowledges(&self) -> bool {
        matches!(self, State::Live(_) | State::Stuck(..) | State::Provisional(_, After::Off))
    }

    /// Why writes are refused.
    pub fn failure(&self) -> Option<&str> {
        match self {
            State::Stuck(_, why) | State::Broken(why) => Some(why),
            State::Provisional(_, After::Failure(why)) => Some(why),
            _ => None,
        }
    }
}
