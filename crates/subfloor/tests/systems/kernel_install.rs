//! `system kernel install`, as a user who is not root, on a host whose own kernel cannot be read.

use std::fs;

use testkit::{Entry, ImageSpec, Layer, run, tool};

use crate::host::{BINARY, Host, host_kernel, write};

/// Two packages as Ubuntu splits them, with no lists of modules, in an apt repository that is a directory.
const MAKE_REPOSITORY: &str = r#"
mkdir -p repository apt/lists/partial image/boot modules/lib/modules/$RELEASE meta
cp /boot/vmlinuz-$RELEASE image/boot
cp -r /lib/modules/$RELEASE/modules.builtin modules/lib/modules/$RELEASE
for path in $(modprobe --show-depends -a -S $RELEASE virtio_pci virtio_blk virtio_console erofs overlay tun bridge |
              awk '/^insmod/ { print $2 }'); do cp --parents $path modules; done
package() {
  mkdir $1/DEBIAN
  printf 'Package: %s\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: test\nDepends: %s\n' $2 "$3" > $1/DEBIAN/control
  dpkg-deb -Z$4 -z1 --build $1 repository/$1.deb > /dev/null
  cat $1/DEBIAN/control
  printf 'Filename: ./%s\nSize: %s\nSHA256: %s\n\n' $1.deb $(stat -c %s repository/$1.deb) $(sha256sum < repository/$1.deb | cut -c -64)
}
{ package meta linux-image-virtual linux-image-1-generic xz
  package image linux-image-1-generic 'kmod, linux-modules-1-generic' zstd
  package modules linux-modules-1-generic 'linux-image-1-generic | linux-image-unsigned-1-generic' gzip
} > repository/Packages
echo "deb [trusted=yes] copy:$PWD/repository ./" > apt/sources.list
touch apt/status
printf '%s\n' "Dir::Etc \"$PWD/apt\";" "Dir::State \"$PWD/apt\";" "Dir::Cache \"$PWD/apt\";" \
  "Dir::State::status \"$PWD/apt/status\";" 'APT::Sandbox::User "root";' > apt/config
APT_CONFIG=apt/config apt-get update -qq 2> /dev/null
"#;

#[test]
fn two_commands_lead_from_no_kernel_to_a_guest() {
    let (host, release) = (Host::new(), host_kernel().1);
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    run(host.around("sh").args(["-ec", MAKE_REPOSITORY]).env("RELEASE", &release).env("PATH", path));
    fs::copy(BINARY, host.path("subfloor")).unwrap();
    run(tool("chown").args(["-hR", "65534"]).args([&host.path(""), host.layout.path()]));

    let script = r#"
        ./subfloor run $IMAGE --net none -- true 2>&1 | grep -o 'subfloor system kernel install'
        ./subfloor system kernel install repository/image.deb 2>&1 | grep -o 'name both'
        ./subfloor system kernel install
        ./subfloor image prune --all > /dev/null
        ./subfloor run $IMAGE --net none -- sh -ec 'true <> /dev/net/tun; ip link add b0 type bridge; uname -r'
        ./subfloor system kernel uninstall
        ./subfloor run $IMAGE --net none -- true 2>&1 | grep -o 'subfloor system kernel install'
    "#;
    let hide_boot = r#"mount -t tmpfs -o mode=700 none /boot
                       exec setpriv --reuid 65534 --regid 65534 --clear-groups sh -ec "$0""#;
    let mut command = host.around("unshare");
    command.args(["--mount", "--net", "sh", "-ec", hide_boot, script]).env("PATH", "/usr/bin:/bin");
    let output = run(command.env("IMAGE", host.image()).env("APT_CONFIG", host.path("apt/config")));
    let cure = "subfloor system kernel install";
    assert_eq!(output, format!("{cure}\nname both\nInstalled Linux {release}\n{release}\n{cure}\n"));
}

#[test]
fn a_kernel_comes_from_any_image_and_from_no_broken_package() {
    let mut host = Host::new();
    let (path, release) = host_kernel();
    let kernel = [&fs::read(path).unwrap()[..], b"of the image"].concat();
    let files = [
        Entry::file(format!("boot/vmlinuz-{release}"), kernel.clone()),
        Entry::file(format!("lib/modules/{release}/kernel/one.ko"), "\0depends=\0alias=first\0"),
    ];
    host.layout.add("kernel", &ImageSpec::new(vec![Layer::of(&files)]));
    assert_eq!(host.json(&["system", "kernel", "install", &host.layout.source("kernel")])["release"], *release);

    for contents in ["", "!<arch>\n", &format!("!<arch>\n{:48}{:10}`\nshort", "data.tar.xz", 1000)] {
        write(&host.path("broken.deb"), contents);
        assert!(
            host.fails(&["system", "kernel", "install", "broken.deb"]).contains("no Debian package, or is cut short")
        );
    }
    assert!(host.fails(&["system", "kernel", "install", &host.image()]).contains("holds no kernel"));
    let built = host.json(&["image", "build", "--from", &host.image(), "-t", "app"]);
    assert_eq!(built["kernel"], oci::Digest::of(&kernel).to_string(), "{built}");
}
