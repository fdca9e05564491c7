use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

/// Calls `act` with a name for the socket at `path` that fits in a socket address, however deep the store lies.
pub(crate) fn with_short_path<T>(path: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    const MAX_LENGTH: usize = 100;
    if path.as_os_str().len() <= MAX_LENGTH || !cfg!(target_os = "linux") {
        return act(path);
    }
    let directory = File::open(files::parent(path))?;
    act(Path::new(&format!("/proc/self/fd/{}/{}", directory.as_raw_fd(), files::name(path))))
}
