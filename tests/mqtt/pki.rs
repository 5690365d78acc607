//! A private certificate authority, made with openssl.

use std::path::Path;
use std::process::Command;

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

/// Makes `.pem` and `.key` files for `ca`, for `broker` and `gateway` under it, and for `stranger`,
/// another authority. The broker's is good for 127.0.0.1 alone.
pub fn make(folder: &Path) {
    let openssl = |arguments: String| {
        let mut command = Command::new("openssl");
        let output = command.args(arguments.split(' ')).current_dir(folder).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    };
    for name in ["ca", "stranger"] {
        openssl(format!("req -x509 {NEW_KEY} -subj /CN={name} -keyout {name}.key -out {name}.pem"));
    }
    std::fs::write(folder.join("broker.ext"), "subjectAltName = IP:127.0.0.1").unwrap();
    // Without extensions the gateway's is of version 1, as mosquitto's own manual makes it.
    for (name, extensions) in [("broker", " -extfile broker.ext"), ("gateway", "")] {
        openssl(format!("req {NEW_KEY} -subj /CN={name} -keyout {name}.key -out {name}.csr"));
        openssl(format!(
            "x509 -req -in {name}.csr -CA ca.pem -CAkey ca.key -CAcreateserial -out {name}.pem{extensions}"
        ));
    }
}
