#include <fcntl.h>
#include <spdlog/sinks/syslog_sink.h>
#include <spdlog/spdlog.h>
#include <sys/file.h>
#include <sys/mount.h>
#include <sys/wait.h>

#include "common/command/program.h"
#include "common/web/metrics.h"
#include "fs/admin/snapshots.h"
#include "fs/cli/commands.h"
#include "fs/cli/mount_table.h"

namespace lhrs {
namespace {

// Neither end of a mount should hang on a volume that is unavailable.
constexpr Duration kBriefly = 4s;

Document mount_metrics(const Meters& meters) {
  Metrics metrics("mount");
  metrics.add_latencies(meters, "From the kernel's request to the answer.");
  metrics.count("read_bytes", "Bytes given to the kernel.", meters.read_bytes);
  metrics.count("written_bytes", "Bytes taken from the kernel.", meters.written_bytes);
  metrics.count("forwards", "Extra hops of requests, for an image that was out of date.",
                meters.forwards);
  metrics.count("retries", "Requests that were sent to a node again.", meters.retries);
  metrics.count("hedges", "Reads that also went to the rest of their group.", meters.hedges);
  metrics.count("failed_calls", "Calls that have ended with EIO.", meters.failed_calls);
  metrics.count("recalls", "Times that another mount has recalled this one's delegations.",
                meters.recalls);
  metrics.count("dropped_operations",
                "Operations that had returned, and could not be written back.",
                meters.dropped_operations);
  return metrics.document();
}

// At boot, the other machines may take minutes.
Status connect_patiently(Link& link, Duration patience) {
  for (const Time start = link.runtime.now();; link.runtime.run_task(pause(link.runtime, 1s))) {
    const Status connected = link.connect();
    if (!connected.is(Code::kUnavailable) || link.runtime.now() - start >= patience)
      return connected;
  }
}

// One whose command has died is undone within seconds.
Status await_end_of_restore(Link& link, Duration patience) {
  const pb::Volume& volume = link.client.locator().map().volume();
  for (const Time start = link.runtime.now(); volume.has_restore();) {
    if (volume.restore().state() == pb::Restore::RUNNING &&
        link.runtime.now() - start >= std::max<Duration>(patience, 12s))
      return invalid(
          "a rollback or a receive is under way; mount with -o ro, or once it has ended");
    link.runtime.run_task(pause(link.runtime, 100ms));
    TRY(connect_patiently(link, patience));
  }
  return Ok{};
}

// Returns the mount's root.
Result<InodeId> prepare(Link& link, Vfs& vfs, const MountOptions& options) {
  link.client.set_io_timeout(kBriefly);
  for (const Time start = link.runtime.now(); link.client.as_of() == 0;) {
    const Status rooted = link.runtime.run(vfs.make_root({geteuid(), getegid()}));
    if (rooted.is(Code::kForbidden))
      return invalid(
          "the volume has no root yet; mount it once with the secret, or a key that may write");
    if (!rooted)
      spdlog::warn("the root directory cannot be read for now: {}", rooted.error().message);
    if (!rooted.is(Code::kUnavailable) || link.runtime.now() - start >= options.wait) break;
  }
  link.client.set_io_timeout(options.io_timeout);
  if (options.subdir.empty() && options.snapshot.empty()) return kRootInode;
  const auto root = link.runtime.run(vfs.names().lookup_path(options.subdir));
  if (!root.is(Code::kPosix)) return root ? Result<InodeId>(root->id) : root.error();
  return invalid(fmt::format("the {} has no directory {}; name one from its root, without links",
                             options.snapshot.empty() ? "volume" : "snapshot",
                             quote(options.subdir.empty() ? "/" : options.subdir)));
}

Status serve(const Volume& volume, const Path& point, MountOptions options,
             std::function<void()> on_ready) {
  // `down` waits for this lock, so that it stops no node before the mount has synced.
  const auto lock =
      open_path(volume.dir ? *volume.dir / "mounts.lock" : "/dev/null", O_RDONLY | O_CREAT);
  if (lock && volume.dir) flock(lock->get(), LOCK_SH);
  raise_file_limit();
  LET(const auto link, Link::to(volume));
  std::unique_ptr<HttpServer> http;
  if (!options.http.empty()) {
    LET(http, HttpServer::listen(
                  link->runtime, options.http, "-o http=",
                  {{"/metrics", [&](auto) { return mount_metrics(link->runtime.meters()); }}}));
  }
  TRY(connect_patiently(*link, options.wait));
  if (!options.snapshot.empty()) {
    LET(const pb::Snapshot snapshot, snapshot_named(link->client, options.snapshot));
    link->client.read_as_of(snapshot.era());
  }
  Vfs vfs(link->client, options.access_times);
  const bool read_only = vfs.catalog().read_only |= options.read_only;
  if (read_only) options.kernel.emplace_back("ro");
  if (!read_only) TRY(await_end_of_restore(*link, options.wait));
  LET(const InodeId root, prepare(*link, vfs, options));
  link->client.hedger().mode = options.hedging;
  if (options.writeback) vfs.write_back();
  if (options.snapshot.empty()) vfs.start();
  link->runtime.poll_before_sleeping(300us);
  const Status served = link->runtime.run(
      serve_mount(link->runtime, vfs, root, point, volume.source(), options, std::move(on_ready)));
  if (!options.snapshot.empty()) return served;
  link->client.set_io_timeout(kBriefly);
  if (const Status stopped = link->runtime.run(vfs.stop()); !stopped) {
    spdlog::warn("the mount ends without a last sync: {}", stopped.error().message);
  }
  return served;
}

void detach(const Volume& volume) {
  const auto nothing = open_path("/dev/null", O_RDWR);
  const auto log = open_path(volume.dir ? *volume.dir / "mount.log" : "/dev/null",
                             O_WRONLY | O_CREAT | O_APPEND);
  if (!nothing || chdir("/") != 0) return;
  dup2(nothing->get(), STDIN_FILENO);
  dup2(nothing->get(), STDOUT_FILENO);
  dup2((log ? log : nothing)->get(), STDERR_FILENO);
  if (!volume.dir || !start_logging(*volume.dir / "mount.log"))
    spdlog::set_default_logger(spdlog::syslog_logger_mt("syslog", "lhrsfs"));
}

// The child writes one byte when it serves, or the reason why it cannot.
[[noreturn]] void serve_in_background(const Volume& volume, const Path& point,
                                      const MountOptions& options, int pipe) {
  constexpr int kReport = STDERR_FILENO + 1;
  if (pipe != kReport) dup3(pipe, kReport, O_CLOEXEC);
  closefrom(kReport + 1);
  detach(volume);
  bool told = false;
  const auto tell = [&](const std::string& text) {
    if (std::exchange(told, true)) return;
    std::ignore = write(kReport, text.data(), text.size());
    close(kReport);
  };
  const Status served = serve(volume, point, options, [&] {
    // No sooner: an automount holds up all but its own process group, and Ctrl-C must end a wait.
    setsid();
    tell("+");
  });
  if (!served) {
    spdlog::error("{}", served.error().message);
    tell(served.error().message);
  }
  _exit(served ? 0 : kExitFailure);
}

}  // namespace

bool is_mounted(const Volume& volume, const Path& point) {
  const auto mount = mount_at(point);
  return mount && mount->ours && mount->whole && volume.is_named_by(mount->source) &&
         !is_dead(*mount);
}

// The mount hears of it while no program can write.
Status remount(const Path& point, const MountOptions& options) {
  const auto entry = mount_at(point);
  if (!entry || !entry->ours)
    return invalid(quote(point.string()) + " is no mount of lhrsfs; mount it first");
  LET(const Descriptor root, open_path(point, O_RDONLY | O_DIRECTORY));
  const auto tell = [&](unsigned command) -> Status {
    if (ioctl(root.get(), command) == 0 || errno == ENOTTY) return Ok{};
    return errno == EROFS ? invalid("a snapshot, or a mount with a read-only key, stays read-only")
                          : system_error("remount", point);
  };
  const auto has = [&](const char* option) {
    return std::ranges::count(options.kernel, option) > 0;
  };
  const unsigned long flags = MS_REMOUNT | (options.read_only ? MS_RDONLY : 0) |
                              (has("suid") ? 0 : MS_NOSUID) | (has("dev") ? 0 : MS_NODEV) |
                              (has("noexec") ? MS_NOEXEC : 0) | (has("sync") ? MS_SYNCHRONOUS : 0);
  if (!options.read_only) TRY(tell(kRemountedWritable));
  if (::mount(nullptr, point.c_str(), nullptr, flags, nullptr) != 0) {
    return errno == EBUSY
               ? invalid(quote(point.string()) + " has files open for writing; close them first")
               : system_error("remount", point);
  }
  return options.read_only ? tell(kRemountedReadOnly) : Ok{};
}

Status mount(const Volume& volume, const Path& point, const MountOptions& options,
             bool foreground) {
  TRY(prepare_mount_point(point));
  TRY(volume.check_not_hidden_by(point));
  TRY(start_logging(""));
  if (foreground) return serve(volume, point, options, [] { spdlog::info("mounted"); });
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return system_error("start the mount of", point);
  const Descriptor reading(ends[0]);
  std::fflush(nullptr);
  const pid_t child = fork();
  if (child == 0) serve_in_background(volume, point, options, ends[1]);
  close(ends[1]);
  if (child < 0) return system_error("start the mount of", point);
  std::string answer(4 * kKiB, '\0');
  answer.resize(std::max<ssize_t>(read(reading.get(), answer.data(), answer.size()), 0));
  if (answer == "+") return Ok{};
  waitpid(child, nullptr, 0);
  return invalid(answer.empty()
                     ? "the mount ended before it served; run lhrsfs mount --foreground to see why"
                     : answer);
}

}  // namespace lhrs
