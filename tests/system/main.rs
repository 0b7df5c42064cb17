//! The built binary among real peers. These need root and QEMU: run them with `tests/system/run`.

mod capture;
mod descriptors;
mod example;
mod full_disk;
mod guest;
mod handover;
mod lab;
mod linux_clients;
mod nfs_host;
mod operator;
mod portmapper;
mod registration;
mod sm_notify;
mod statd;
