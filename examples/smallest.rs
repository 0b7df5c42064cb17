//! The smallest lock server: NLM and NSM beside any NFS server on this host, until Ctrl-C.
//!
//! ```sh
//! cargo run -p lockward-examples --example smallest
//! cargo run -- probe    # in another terminal
//! ```

fn main() -> Result<(), lockward::Error> {
    lockward::Server::builder().log_to_stderr().stop_on_signals().start()?.wait()
}
