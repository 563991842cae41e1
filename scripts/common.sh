# shellcheck shell=bash
# Sourced by the other scripts.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

build_packages=(clang-19 lld-19 cmake ninja-build ccache pkg-config fuse3 libfuse3-dev
  libboost1.81-dev libboost-json1.81-dev libprotobuf-dev protobuf-compiler libisal-dev
  librocksdb-dev libssl-dev libspdlog-dev libcli11-dev libxxhash-dev libtomlplusplus-dev
  libgf-complete-dev prometheus-cpp-dev libsystemd-dev libjemalloc-dev jq)
test_packages=(libgtest-dev libgmock-dev libbenchmark-dev librapidcheck-dev libclang-rt-19-dev
  fio attr acl e2fsprogs etcd-server curl chromium iproute2 nftables tcpdump prometheus systemd
  dpkg-dev file man-db bash-completion xz-utils socat)

# Installs those of the packages that are missing, and says so first.
install() {
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian; assuming that the equivalents of these are installed: $*" >&2
    return
  fi
  local package missing=() as_root=()
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
      missing+=("$package")
  done
  ((${#missing[@]} > 0)) || return 0
  echo "Installing with apt-get: ${missing[*]}" >&2
  if ((EUID != 0)); then
    if ! command -v sudo >/dev/null; then
      echo "That needs root, and sudo is missing; install them as root, then run this again." >&2
      exit 1
    fi
    as_root=(sudo)
  fi
  # The lint and the tests may run side by side, and apt-get serves one at a time.
  flock --close "$root" "${as_root[@]}" apt-get update -qq
  flock --close "$root" "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

install_for_build() { install "${build_packages[@]}"; }
install_for_tests() { install "${build_packages[@]}" "${test_packages[@]}"; }

# configure FOLDER [CMake options]
configure() {
  cmake -S "$root" -B "$root/$1" -G Ninja --log-level=WARNING "${@:2}" >/dev/null
}

# build FOLDER TARGET...
build() {
  cmake --build "$root/$1" --parallel "$(nproc)" --target "${@:2}"
}
