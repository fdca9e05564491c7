//! Serves the host's requests, each on its own stream and thread.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::root::{Disks, mount_at};
use super::sys::{self, Control};
use super::system::Pid1;
use super::{exec, network, say, wait_for, warn};
use crate::boot::{self, Channel, Settings};
use crate::broker::Service;
use crate::broker::endpoints::{self, Endpoints};
use crate::files;
use crate::mux::{Mux, Side, Stream, lock};
use crate::protocol::{CHUNK, GREETING, Reply, Request, VERSION};
use crate::wire::{Bytes, Wire};

struct Agent {
    disks: Disks,
    pid1: Pid1,
    hostname: String,
    forwarded: Vec<Service>,
    /// Held while the upper is frozen.
    freezing: Mutex<()>,
}

pub fn run(settings: &Settings, disks: Disks, pid1: Pid1) -> ! {
    let _ = fs::write("/proc/self/comm", "subfloor-agent");
    let _ = fs::write("/proc/self/oom_score_adj", "-1000");
    warn("raise the limit on open files", sys::raise_file_limit());
    network::start(&settings.addressing);
    pid1.wait_until_listening();
    // While it is open, an init's `umount -a -r` makes the upper read-only, and so clean, instead of detaching it.
    let _upper = (pid1 != Pid1::Ours).then(|| warn("open the upper", disks.open_upper()));

    let agent = Arc::new(Agent {
        disks,
        pid1,
        hostname: settings.hostname.clone(),
        forwarded: settings.forwarded.clone(),
        freezing: Mutex::default(),
    });
    let serve = || {
        let channel = wait_for(Duration::MAX, || connect(settings.channel).ok()).ok_or(io::ErrorKind::TimedOut)?;
        let mux = Mux::new(Side::Guest, channel.try_clone()?);
        let brokering = !settings.forwarded.is_empty() || endpoints::image_expects_them();
        let listen =
            || mount_at("tmpfs", endpoints::DIRECTORY, "tmpfs", 0, "mode=755").and_then(|()| Endpoints::open());
        let endpoints = brokering.then(listen).and_then(|opened| warn("offer the host's credentials", opened));
        // After the endpoints, so that a first command finds them; and before they can send anything.
        (&channel).write_all(GREETING)?;
        endpoints.map(|endpoints| endpoints.serve(&mux)).transpose()?;
        io::Result::Ok(mux.serve(channel, |stream| {
            let agent = agent.clone();
            warn("start a thread", thread::Builder::new().spawn(move || agent.answer(&stream)));
        }))
    };
    say(format_args!("the channel to the host has ended: {}", serve().unwrap_or_else(|error| error)));
    std::process::exit(1)
}

fn connect(channel: Channel) -> io::Result<File> {
    if channel == Channel::Vsock {
        return sys::connect_to_host(boot::VSOCK_PORT);
    }
    let is_ours = |port: &fs::DirEntry| {
        fs::read_to_string(port.path().join("name")).is_ok_and(|name| name.trim_end() == boot::PORT_NAME)
    };
    let port = fs::read_dir("/sys/class/virtio-ports")?.flatten().find(is_ours).ok_or(io::ErrorKind::NotFound)?;
    File::options().read(true).write(true).open(Path::new("/dev").join(port.file_name()))
}

fn reply(stream: &Stream, result: io::Result<()>) -> io::Result<()> {
    result.map_or_else(|error| Reply::Failed(125, error.to_string()), |()| Reply::Done).send(stream)
}

fn path(bytes: &Bytes) -> PathBuf {
    Path::new("/").join(OsStr::from_bytes(&bytes.0))
}

impl Agent {
    /// An error here means that the host has gone, so there is nobody to tell.
    fn answer(&self, stream: &Stream) -> io::Result<()> {
        let version = u32::receive(stream)?;
        if version != VERSION {
            let reason = format!("its agent speaks protocol {VERSION}, not {version}; stop it and start it again");
            return reply(stream, Err(io::Error::other(reason)));
        }
        match Request::receive(stream)? {
            Request::Exec(mut command) => {
                endpoints::lead_to(&self.forwarded, super::system::PATH, &mut command.env);
                exec::run(stream, &command, &self.hostname)
            }
            Request::Download(source) => {
                Reply::Done.send(stream)?;
                let mut writer = BufWriter::with_capacity(CHUNK, stream);
                files::send(&path(&source), &mut writer).and(writer.flush())
            }
            Request::Upload(destination, name) => {
                Reply::Done.send(stream)?;
                let mut receiver = files::Receiver { stream, room: u64::MAX, mode_mask: 0o1777 };
                reply(
                    stream,
                    receiver.receive(&path(&destination), name.as_ref().map(|name| OsStr::from_bytes(&name.0))),
                )
            }
            Request::Freeze => reply(stream, self.freeze(stream)),
            Request::PowerOff => {
                // First, since the shutdown ends this process.
                Reply::Done.send(stream)?;
                self.pid1.request_power_off()
            }
        }
    }

    fn freeze(&self, mut stream: &Stream) -> io::Result<()> {
        let _turn = lock(&self.freezing);
        let upper = self.disks.open_upper()?;
        sys::control(&upper, Control::Freeze, &[])?;
        let _ = Reply::Done.send(stream).and_then(|()| stream.read(&mut [0]));
        // This fails if something in the guest has thawed it meanwhile, and then the host's copy is no good.
        sys::control(&upper, Control::Thaw, &[]).map(drop)
    }
}
