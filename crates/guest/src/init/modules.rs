//! Loads the drivers that this boot needs, and no others: each one costs time.

use std::{fs, io};

use super::{sys, warn};
use crate::boot::{MODULE_LIST, MODULE_LIST_HEADER, MODULES_DIR};

pub struct Modules {
    list: String,
    tried: Vec<String>,
}

impl Modules {
    pub fn open() -> io::Result<Self> {
        let list = fs::read_to_string(format!("{MODULES_DIR}/{MODULE_LIST}"))?;
        match list.lines().next() {
            Some(MODULE_LIST_HEADER) => Ok(Self { list, tried: Vec::new() }),
            other => Err(io::Error::other(format!("its format is {:?}; upgrade Subfloor", other.unwrap_or("")))),
        }
    }

    /// Loads `driver` after what it depends on. One that is not listed is built in, or its absence shows later.
    pub fn load(&mut self, driver: &str) {
        let line = self.list.lines().skip(1).find(|line| line.rsplit(' ').next() == Some(driver));
        for module in line.unwrap_or("").split_whitespace() {
            if !self.tried.iter().any(|tried| tried == module) {
                self.tried.push(module.to_owned());
                let loaded = fs::read(format!("{MODULES_DIR}/{module}.ko")).and_then(|image| sys::load_module(&image));
                warn(&format!("load {module}"), loaded);
            }
        }
    }

    pub fn load_bus(&mut self) {
        self.load("virtio_pci");
        if !fs::read_dir("/sys/bus/virtio/devices").is_ok_and(|mut devices| devices.next().is_some()) {
            self.load("virtio_mmio");
        }
    }
}
