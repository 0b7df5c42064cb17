//! The built binary among real peers. These need root and QEMU: run them with `tests/system/run`.

mod capture;
mod descriptors;
mod example;
mod full_disk;
mod guest;
mod lab;
mod linux_clients;
mod portmapper;
mod registration;
