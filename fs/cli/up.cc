#include <fcntl.h>
#include <fmt/format.h>
#include <sys/file.h>
#include <sys/wait.h>

#include <csignal>
#include <thread>

#include "common/addressing/settings.h"
#include "common/coding/checksum.h"
#include "common/command/program.h"
#include "fs/cli/commands.h"
#include "fs/cli/mount_table.h"
#include "fs/cli/process.h"

namespace lhrs {
namespace {

namespace fs = std::filesystem;

constexpr uint32_t kDefaultNodes = 6;
constexpr Duration kTimeToStart = 60s;

Result<Path> default_folder(const Path& point) {
  if (const auto mount = mount_at(point); mount && mount->ours && mount->whole) {
    if (const auto volume = Volume::of_source(mount->source); volume && volume->dir)
      return volume->dir.value_or("");
  }
  const auto variable = [](const char* name) {
    return Path(std::getenv(name) == nullptr ? "" : std::getenv(name));
  };
  const Path data = variable("XDG_DATA_HOME").is_absolute() ? variable("XDG_DATA_HOME")
                                                            : variable("HOME") / ".local" / "share";
  if (!data.is_absolute()) return invalid("HOME is not set; name the volume's folder with --dir");
  constexpr size_t kLongestLabel = 64;
  return data / "lhrsfs" /
         fmt::format("{}-{:08x}", point.filename().string().substr(0, kLongestLabel),
                     hash_bytes(point.string()) >> 32);
}

// Setting one of these, even to its old value, drops the parity that a volume kept as it shrank.
pb::Settings without_repeated_levels(pb::Settings given, const pb::Settings& stored) {
  if (given.parity() == stored.parity()) given.clear_parity();
  if (given.max_parity() == stored.max_parity()) given.clear_max_parity();
  if (given.parity_step() == stored.parity_step()) given.clear_parity_step();
  if (given.target_mttf_years() == stored.target_mttf_years()) given.clear_target_mttf_years();
  return given;
}

// Brings up whatever of a volume is not running, and takes that down again unless it is kept.
class Launch {
 public:
  explicit Launch(Path dir) : dir_(std::move(dir)) {}
  Launch(const Launch&) = delete;
  Launch& operator=(const Launch&) = delete;
  ~Launch() {
    if (kept_) return;
    for (const auto& [name, child] : started_) kill(child, SIGTERM);
    for (const auto& [name, child] : started_) waitpid(child, nullptr, 0);
    std::error_code ignored;
    if (!is_new_) return;
    for (const auto& entry : fs::directory_iterator(dir_, ignored)) {
      if (entry.path().filename() != "lost+found") fs::remove_all(entry.path(), ignored);
    }
  }
  void keep() { kept_ = true; }
  bool is_new() const { return is_new_; }

  Result<pb::VolumeStatus> run(const UpOptions& options) {
    TRY(prepare_folder(options));
    LET(const Volume volume, Volume::in_folder(dir_));
    LET(const auto link, Link::to(volume));
    if (!is_running("coordinator")) {
      TRY(start_coordinator(options));
    }
    TRY(add_nodes(options, *link));
    for (uint32_t id = 1; id <= manifest_.nodes; ++id) {
      const std::string name = fmt::format("node-{}", id);
      if (is_running(name) || manifest_.drained.contains(id)) continue;
      TRY(start(name, {"node", "--coordinator", manifest_.address(), "--id", std::to_string(id),
                       "--domain", name}));
    }
    LET(const pb::VolumeStatus status, await_service(*link));
    const size_t drained = manifest_.drained.size();
    manifest_.drained.insert(status.drained().begin(), status.drained().end());
    if (!std::exchange(manifest_.created, true) || manifest_.drained.size() > drained)
      TRY(manifest_.save(dir_));
    const pb::Settings changes = without_repeated_levels(options.settings, status.settings());
    if (is_new_ || settings_flags(changes).empty()) return status;
    TRY(tune(volume, changes));
    return link->status();
  }

 private:
  bool is_running(const std::string& name) const {
    return lock_holder(dir_ / name / "lock").has_value();
  }

  uint32_t nodes_wanted(const UpOptions& options) const {
    return std::max<uint32_t>(manifest_.nodes, options.nodes + manifest_.drained.size());
  }

  // Nodes that have joined would stay if the settings were refused afterwards.
  Status add_nodes(const UpOptions& options, Link& link) {
    if (nodes_wanted(options) == manifest_.nodes) return Ok{};
    // A coordinator that has lost its state cannot tell.
    if (!settings_flags(options.settings).empty() && link.connect())
      TRY(retuned(link.client.settings(), options.settings));
    manifest_.nodes = nodes_wanted(options);
    return manifest_.save(dir_);
  }

  Status prepare_folder(const UpOptions& options) {
    RealRuntime runtime;
    if (Manifest::exists(dir_)) {
      LET(manifest_, Manifest::load(dir_));
    } else {
      TRY(write_secret(runtime));
      manifest_.nodes = options.nodes == 0 ? kDefaultNodes : 0;
    }
    const Manifest stored = manifest_;
    if (!manifest_.created) manifest_.nodes = nodes_wanted(options);
    // Below the ports that the kernel hands out, so that none takes it while the volume is down.
    constexpr uint16_t kFirstPort = 20000;
    constexpr uint16_t kPorts = 12000;
    const auto names = manifest_.daemons();
    const bool in_use =
        std::ranges::any_of(names, [this](const std::string& name) { return is_running(name); });
    for (int tries = 0; !in_use && (manifest_.port == 0 ||
                                    !runtime.network().listen(manifest_.address(), [](auto) {}));
         ++tries) {
      if (tries == kPorts)
        return invalid("no loopback port is free; check that the interface lo is up");
      manifest_.port = kFirstPort + runtime.random() % kPorts;
    }
    return stored.port == manifest_.port && stored.nodes == manifest_.nodes ? Ok{}
                                                                            : manifest_.save(dir_);
  }

  Status write_secret(Runtime& runtime) {
    std::error_code ignored;
    for (const auto& entry : fs::directory_iterator(dir_, ignored)) {
      if (entry.path().filename() == "lost+found") continue;
      return invalid(quote(dir_.string()) +
                     " holds other files, and no volume.json; give --dir an empty folder");
    }
    is_new_ = true;
    TRY(make_private(dir_));
    return replace_file(dir_ / "secret", make_secret(runtime) + "\n");
  }

  Status start_coordinator(const UpOptions& options) {
    std::vector<std::string> words{"coordinator", "--listen", manifest_.address()};
    if (!manifest_.created) {
      words.insert(words.end(), {"--create", "--nodes", std::to_string(manifest_.nodes)});
      std::ranges::copy(settings_flags(options.settings), std::back_inserter(words));
    }
    return start("coordinator", std::move(words));
  }

  Status start(const std::string& name, std::vector<std::string> words) {
    words.insert(words.begin(), sibling_program("lhrsd"));
    words.insert(words.end(), {"--dir", dir_ / name, "--secret-file", dir_ / "secret", "--log-file",
                               dir_ / (name + ".log")});
    LET(const pid_t child, start_process(words, dir_ / (name + ".log")));
    started_[name] = child;
    return Ok{};
  }

  // A volume that exists goes on without a node that cannot start.
  Status check_children() {
    for (auto next = started_.begin(); next != started_.end();) {
      const auto code = exit_status(next->second);
      if (!code) {
        ++next;
        continue;
      }
      const std::string name = started_.extract(next++).key();
      const Error error = invalid(name + " has stopped: " + last_line(dir_ / (name + ".log")));
      if (name == "coordinator" || !manifest_.created) return error;
      // A node that was drained while it was down ends without a fault.
      if (*code != 0) failures_.push_back(error);
    }
    return Ok{};
  }

  void report_failures() {
    for (const Error& failure : std::exchange(failures_, {})) report_failure("lhrsfs", failure);
  }

  Result<pb::VolumeStatus> await_service(Link& link) {
    const Time deadline = link.runtime.now() + kTimeToStart;
    for (bool said = false;; std::this_thread::sleep_for(10ms)) {
      TRY(check_children());
      auto status = link.status(0s);
      const bool late = link.runtime.now() >= deadline;
      if (!status && late && !failures_.empty()) return failures_.front();
      if (!status && (late || !status.is(Code::kUnavailable))) return status;
      if (!status) continue;
      report_failures();
      const bool all_up = std::ranges::all_of(started_, [&](const auto& daemon) {
        return daemon.first == "coordinator" ||
               std::ranges::any_of(status->nodes(), [&](const pb::NodeStatus& node) {
                 return node.up() && std::cmp_equal(node.info().pid(), daemon.second);
               });
      });
      if (all_up && !status->awaited_nodes().empty() && !std::exchange(said, true))
        fmt::print(stderr, "{}\n", tolerance_in_words(*status));
      // A new volume first spreads over its nodes, which is free while it is empty.
      const bool spreads = is_new_ && !status->work().empty();
      if (late || (all_up && status->serving() && !spreads)) return status;
    }
  }

  Path dir_;
  Manifest manifest_;
  std::map<std::string, pid_t> started_;
  std::vector<Error> failures_;  // of nodes; left unsaid until the coordinator answers
  bool is_new_ = false;
  bool kept_ = false;
};

}  // namespace

Status up(const UpOptions& options) {
  const Path point = resolve(options.mount_point);
  LET(const Path named, options.dir.empty() ? default_folder(point) : Path(options.dir));
  const Path dir = resolve(named);
  const bool was_mounted = is_mounted(Volume{dir}, point);
  if (!was_mounted) TRY(prepare_mount_point(point));
  std::error_code unreadable;
  const bool hides_files = !was_mounted && !fs::is_empty(point, unreadable) && !unreadable;
  TRY(Volume{dir}.check_not_hidden_by(point));
  if (!Manifest::exists(dir)) {
    LET(const pb::Settings settings, with_changes(default_settings(), options.settings));
    TRY(check_enough_domains(settings.group_size(), settings.parity(),
                             options.nodes == 0 ? kDefaultNodes : options.nodes));
  }
  TRY(make_folder(dir));
  LET(const Descriptor lock, lock_folder(dir));
  Launch launch(dir);
  LET(const pb::VolumeStatus status, launch.run(options));
  LET(const Volume volume, Volume::in_folder(dir));
  if (!is_mounted(Volume{dir}, point)) TRY(mount(volume, point, {}, false));
  launch.keep();
  fmt::print("Mounted {}. The volume is in {}.\n", quote(point.string()), quote(dir.string()));
  if (launch.is_new()) fmt::print("It is new, and empty.\n");
  if (hides_files) fmt::print("The files that were in the mount point are hidden until down.\n");
  if (options.nodes != 0 && std::cmp_less(options.nodes, status.nodes_size()))
    fmt::print("It keeps its {} nodes; lhrsfs drain removes one.\n", status.nodes_size());
  fmt::print("{}\n", tolerance_in_words(status));
  print_page_address(status);
  return Ok{};
}

Status note_drained(const Path& dir, uint32_t id) {
  LET(const Descriptor lock, lock_folder(dir));
  LET(Manifest manifest, Manifest::load(dir));
  if (id > manifest.nodes) return Ok{};
  manifest.drained.insert(id);
  TRY(manifest.save(dir));
  // One whose disk hangs cannot end yet, and is drained all the same.
  if (const Status stopped = stop_lock_holders({dir / fmt::format("node-{}", id) / "lock"});
      !stopped)
    report_failure("lhrsfs", stopped.error());
  return Ok{};
}

Status down(const Volume& volume) {
  if (!volume.dir)
    return invalid(
        "lhrsfs up did not start this volume; use umount, and stop its daemons where they run");
  const Path& dir = *volume.dir;
  LET(const Descriptor lock, lock_folder(dir));
  TRY(unmount_all([&](const std::string& source) { return volume.is_named_by(source); }));
  if (const auto mounts = open_path(dir / "mounts.lock", O_RDONLY)) {
    const auto deadline = std::chrono::steady_clock::now() + 20s;
    while (flock(mounts->get(), LOCK_EX | LOCK_NB) != 0 &&
           std::chrono::steady_clock::now() < deadline) {
      std::this_thread::sleep_for(5ms);
    }
  }
  LET(const Manifest manifest, Manifest::load(dir));
  std::vector<Path> nodes;
  for (const std::string& name : manifest.daemons()) nodes.push_back(dir / name / "lock");
  // First, or it would fail over from each node that stops.
  TRY(stop_lock_holders({nodes.front()}));
  TRY(stop_lock_holders(nodes));
  fmt::print("Stopped. The data stays in {}.\n", quote(dir.string()));
  return Ok{};
}

}  // namespace lhrs
