# shellcheck shell=bash
# Sourced by the other scripts.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Of alternatives, one that is installed counts, or else the first that the system offers.
build_packages=(clang-19 lld-19 cmake ninja-build ccache pkg-config fuse3 libfuse3-dev
  'libboost1.81-dev|libboost1.83-dev|libboost1.88-dev'
  'libboost-json1.81-dev|libboost-json1.83-dev|libboost-json1.88-dev'
  libprotobuf-dev protobuf-compiler libisal-dev
  librocksdb-dev libssl-dev libspdlog-dev libcli11-dev libxxhash-dev libtomlplusplus-dev
  libgf-complete-dev prometheus-cpp-dev libsystemd-dev libjemalloc-dev jq)
test_packages=(libgtest-dev libgmock-dev libbenchmark-dev librapidcheck-dev libclang-rt-19-dev
  fio attr acl e2fsprogs etcd-server curl chromium iproute2 nftables tcpdump prometheus systemd
  dpkg-dev file man-db bash-completion xz-utils socat openssl procps)

is_installed() { [[ $(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]; }
is_offered() { [[ $(apt-cache policy "$1" 2>/dev/null) =~ Candidate:\ [0-9] ]]; }

# first_that TEST ALTERNATIVES
first_that() {
  local package
  for package in ${2//|/ }; do
    if LC_ALL=C "$1" "$package"; then
      echo "$package"
      return
    fi
  done
  return 1
}

# Without apt, it can only name what the build lacks.
check_build_needs() {
  local need missing=() compiler=${CXX:-clang++-19}
  for need in "$compiler" ld.lld cmake ninja pkg-config protoc fusermount3; do
    command -v "$need" >/dev/null || missing+=("the program $need")
  done
  for need in fuse3/fuse_lowlevel.h boost/json.hpp google/protobuf/message_lite.h isa-l.h rocksdb/db.h \
    openssl/ssl.h spdlog/spdlog.h CLI/CLI.hpp xxhash.h toml++/toml.h gf_complete.h prometheus/registry.h \
    systemd/sd-daemon.h jemalloc/jemalloc.h; do
    command -v "$compiler" >/dev/null || break
    printf '#if !__has_include(<%s>)\n#error\n#endif\n' "$need" | "$compiler" -E -x c++ - &>/dev/null ||
      missing+=("the library with $need")
  done
  ((${#missing[@]} > 0)) || return 0
  echo "This system has no apt-get, and lacks what follows; install it, then run this again." >&2
  printf '  %s\n' "${missing[@]}" >&2
  echo "Debian calls all that is needed: ${build_packages[*]%%|*}" >&2
  exit 1
}

# Installs those of the packages that are missing, and says so first.
install() {
  if ! command -v dpkg-query >/dev/null || ! command -v apt-get >/dev/null; then
    [[ $1 != "${build_packages[0]}" ]] || check_build_needs
    return
  fi
  local wanted package missing=() chosen=() unknown=() as_root=()
  for wanted in "$@"; do
    first_that is_installed "$wanted" >/dev/null || missing+=("$wanted")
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
  for wanted in "${missing[@]}"; do
    if [[ $wanted != *'|'* ]]; then
      chosen+=("$wanted")
    elif package=$(first_that is_offered "$wanted"); then
      chosen+=("$package")
    else
      unknown+=("$wanted")
    fi
  done
  if ((${#unknown[@]} > 0)); then
    echo "This system offers none of ${unknown[*]}; use Debian 12 or 13, or add a source that does." >&2
    exit 1
  fi
  flock --close "$root" "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${chosen[@]}" >/dev/null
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
