#include "tests/system/local_volume.h"

#include <fmt/format.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <boost/json.hpp>
#include <csignal>
#include <fstream>

#include "fs/cli/mount_table.h"
#include "fs/cli/process.h"

namespace lhrs::system {
namespace {

namespace fs = std::filesystem;

constexpr Duration kLongestTest = 15min;

}  // namespace

Ran run(const std::string& command) {
  std::string log = fs::temp_directory_path() / "lhrsfs-output-XXXXXX";
  const Descriptor file(mkstemp(log.data()));
  const auto child =
      start_process({"timeout", "-k", "5", "600", "bash", "-euo", "pipefail", "-c", command}, log);
  int status = 0;
  require(child && waitpid(*child, &status, 0) == *child);
  Ran ran{WIFEXITED(status) ? WEXITSTATUS(status) : -1, *read_whole_file(log)};
  fs::remove(log);
  return ran;
}

std::string must(const std::string& command) {
  const Ran ran = run(command);
  if (ran.code != 0)
    throw std::runtime_error(fmt::format("{} exits with {}: {}", command, ran.code, ran.output));
  return ran.output;
}

void eventually(const std::string& what, const std::function<bool()>& holds, Duration limit) {
  const auto deadline = std::chrono::steady_clock::now() + limit;
  for (; !holds(); std::this_thread::sleep_for(20ms)) {
    if (std::chrono::steady_clock::now() > deadline)
      throw std::runtime_error("never came true: " + what);
  }
}

LocalVolume::LocalVolume() {
  // The daemons and mounts become children of this process, so it knows exactly which are its own.
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  std::string name = fs::canonical(fs::temp_directory_path()) / "lhrsfs-test-XXXXXX";
  root_ = mkdtemp(name.data());
  chmod(root_.c_str(), S_IRWXU | S_IRGRP | S_IXGRP | S_IROTH | S_IXOTH);
  dir_ = root_ / "dir";
  fs::create_directory(root_ / "a");
  fs::create_directory(root_ / "b");
  for (const auto& [variable, path] :
       {std::pair("ROOT", root_), {"A", root_ / "a"}, {"B", root_ / "b"}, {"DIR", dir_}}) {
    setenv(variable, path.c_str(), 1);
  }
  const char* path = std::getenv("PATH");
  setenv("PATH",
         fmt::format("{}:{}:/usr/sbin:/sbin", sibling_program("").string(),
                     path == nullptr ? "/usr/bin" : path)
             .c_str(),
         1);
  watchdog_ = std::jthread([this](const std::stop_token& stop) {
    std::mutex mutex;
    std::unique_lock lock(mutex);
    if (std::condition_variable_any().wait_for(lock, stop, kLongestTest,
                                               [&] { return stop.stop_requested(); }))
      return;
    fmt::print(stderr, "the test hangs\n");
    clean_up();
    _exit(1);
  });
}

LocalVolume::~LocalVolume() {
  watchdog_ = {};
  clean_up();
}

void LocalVolume::clean_up() {
  kill_everything();
  for (const MountEntry& mount : list_mounts()) {
    if (mount.point.parent_path() == root_) std::ignore = unmount(mount.point, true);
  }
  std::error_code ignored;
  fs::remove_all(root_, ignored);
}

void LocalVolume::use_own_disk(const std::string& size) {
  dir_ = root_ / "disk" / "dir";
  setenv("DISK", dir_.parent_path().c_str(), 1);
  setenv("DIR", dir_.c_str(), 1);
  must("truncate -s " + size +
       " $ROOT/image; mkfs.ext4 -q -m 0 $ROOT/image; mkdir $DISK; mount -o loop $ROOT/image $DISK");
}

void LocalVolume::up(const std::string& options) { must("lhrsfs up $A --dir $DIR " + options); }

void LocalVolume::mount_afresh() { must("fusermount3 -uq $B || true; lhrsfs mount $DIR $B"); }

void LocalVolume::start(const std::string& name, const std::string& command) const {
  require(
      static_cast<bool>(start_process({"bash", "-c", "exec " + command}, root_ / (name + ".log"))));
}

boost::json::value LocalVolume::status(const std::string& volume) {
  return boost::json::parse(must("lhrsfs status --json " + volume));
}

int64_t LocalVolume::figure(const std::string& pointer, const std::string& volume) {
  return status(volume).at_pointer(pointer).to_number<int64_t>();
}

std::string LocalVolume::text(const std::string& pointer, const std::string& volume) {
  return std::string(status(volume).at_pointer(pointer).as_string());
}

void LocalVolume::await_health(const std::string& health, int64_t tolerates,
                               const std::string& volume) {
  eventually(fmt::format("health {} and tolerates {}", health, tolerates), [&] {
    const boost::json::value now = status(volume);
    return now.at("health").as_string() == health &&
           now.at("tolerates").to_number<int64_t>() == tolerates;
  });
}

void LocalVolume::signal(const std::string& name, int number) const {
  const Path lock = dir_ / name / "lock";
  if (const auto holder = lock_holder(lock)) kill(*holder, number);
  while (number == SIGKILL && lock_holder(lock)) std::this_thread::sleep_for(1ms);
}

void LocalVolume::kill_node(int id) const { signal(fmt::format("node-{}", id), SIGKILL); }

void LocalVolume::kill_everything() {
  std::vector<pid_t> children;
  for (const auto& thread : fs::directory_iterator("/proc/self/task")) {
    std::ifstream list(thread.path() / "children");
    for (pid_t child = 0; list >> child;) children.push_back(child);
  }
  for (const pid_t child : children) kill(child, SIGKILL);
  for (const pid_t child : children) waitpid(child, nullptr, 0);
}

}  // namespace lhrs::system
