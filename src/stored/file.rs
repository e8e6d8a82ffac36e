//! Writing a file without ever leaving half of one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// As many links as Linux follows.
const MOST_LINKS: usize = 40;

/// Replaces the file at `path` whole, or leaves it as it was. Links are followed. What cannot be
/// replaced, such as a pipe or a terminal, is written in place.
pub(crate) fn write_whole(path: &Path, contents: &[u8]) -> io::Result<()> {
    let Some(path) = replaceable(path)? else {
        return File::options().write(true).truncate(true).open(path)?.write_all(contents);
    };
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // Created as any file is: tempfile's own would be readable by its owner alone.
    let mut file = tempfile::Builder::new().make_in(folder, |path| File::create_new(path))?;
    if let Ok(existing) = fs::metadata(&path) {
        file.as_file().set_permissions(existing.permissions())?;
    }
    file.write_all(contents)?;
    file.as_file().sync_all()?;
    file.persist(path).map(drop).map_err(|failure| failure.error)
}

/// Where the links in `path` end, which need not exist yet; none if that is no ordinary file.
pub(crate) fn replaceable(path: &Path) -> io::Result<Option<PathBuf>> {
    if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
        return Ok(None);
    }
    let mut path = path.to_owned();
    for _ in 0..MOST_LINKS {
        let Ok(target) = fs::read_link(&path) else { return Ok(Some(path)) };
        let folder = path.parent().unwrap_or(Path::new(""));
        // Such a link, as behind `/dev/stdout`, stands for a file that a process holds open.
        if folder.canonicalize().is_ok_and(|folder| folder.starts_with("/proc")) {
            return Ok(None);
        }
        path = folder.join(target);
    }
    Err(io::Error::other("the path is a loop of symbolic links"))
}
