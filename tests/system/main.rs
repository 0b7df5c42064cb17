//! The built binary among real peers. These need root and QEMU: run them with `tests/system/run`.

mod capture;
mod cluster;
mod database;
mod descriptors;
mod example;
mod failover;
mod formats;
mod full_disk;
mod guest;
mod handover;
mod lab;
mod linux_clients;
mod nfs_host;
mod node;
mod operator;
mod portmapper;
mod postgres;
mod real_networks;
mod registration;
mod sm_notify;
mod statd;
