//! Finds the files that an `include` line names.

use std::ffi::{CStr, CString, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub fn is_pattern(path: &Path) -> bool {
    path.as_os_str().as_bytes().iter().any(|byte| b"*?[".contains(byte))
}

/// The files, in order, that `path` names if it starts from `folder`.
pub fn find(folder: &Path, path: &Path) -> Vec<PathBuf> {
    if !is_pattern(path) {
        return Vec::from_iter(Some(folder.join(path)).filter(|file| file.exists()));
    }
    let escape = |&byte: &u8| b"*?[\\".contains(&byte).then_some(b'\\').into_iter().chain([byte]);
    let folder: Vec<u8> = folder.as_os_str().as_bytes().iter().flat_map(escape).collect();
    let pattern = Path::new(OsStr::from_bytes(&folder)).join(path);
    CString::new(pattern.as_os_str().as_bytes()).map_or_else(|_| Vec::new(), |it| glob(&it))
}

/// The C library's, as Redis uses. Crates differ from it on hidden files, escapes and `**`.
fn glob(pattern: &CStr) -> Vec<PathBuf> {
    // SAFETY: all zeroes is an empty result. After a success it holds `gl_pathc` strings, which
    // are copied before it is freed.
    unsafe {
        let mut found: libc::glob_t = std::mem::zeroed();
        let is_found = libc::glob(pattern.as_ptr(), 0, None, &mut found) == 0;
        let count = if is_found { found.gl_pathc } else { 0 };
        let path_at =
            |index| OsStr::from_bytes(CStr::from_ptr(*found.gl_pathv.add(index)).to_bytes()).into();
        let paths = (0..count).map(path_at).collect();
        libc::globfree(&mut found);
        paths
    }
}
