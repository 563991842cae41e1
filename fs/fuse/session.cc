#include "fs/fuse/session.h"

#include <fcntl.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>

#include "fs/fuse/adapter.h"

namespace lhrs {
namespace {

// Between them, the network gets its turn.
constexpr int kRequestsPerTurn = 16;

std::string& last_complaint() {
  static std::string line;
  return line;
}

void note_complaint(fuse_log_level /*level*/, const char* format, va_list arguments) {
  std::array<char, kKiB> line{};
  std::vsnprintf(line.data(), line.size(), format, arguments);
  last_complaint().assign(line.data(), std::strcspn(line.data(), "\n"));
  spdlog::debug("{}", last_complaint());
}

// Asks the kernel alone, never a mount.
std::pair<uint32_t, uint32_t> device_at(const Path& path) {
  struct statx status{};
  statx(AT_FDCWD, path.c_str(), AT_STATX_DONT_SYNC | AT_NO_AUTOMOUNT, 0, &status);
  return {status.stx_dev_major, status.stx_dev_minor};
}

Task<Status> receive(RealRuntime& runtime, fuse_session* session, Adapter& adapter,
                     std::function<void()> on_ready) {
  const int device = fuse_session_fd(session);
  fcntl(device, F_SETFL, fcntl(device, F_GETFL) | O_NONBLOCK);
  for (int served = 0; fuse_session_exited(session) == 0;) {
    fuse_buf request{};
    request.mem = adapter.buffer().data();
    const int size = fuse_session_receive_buf(session, &request);
    if (size > 0) {
      fuse_session_process_buf(session, &request);
      if (adapter.initialized() && on_ready) std::exchange(on_ready, nullptr)();
      if (++served % kRequestsPerTurn == 0) co_await runtime.yield();
    } else if (size == -EAGAIN) {
      co_await runtime.readable(device);
    } else if (size != 0 && size != -EINTR) {
      co_return invalid("the kernel's connection has failed: " +
                        std::generic_category().message(-size));
    }
  }
  co_return Ok{};
}

}  // namespace

Task<Status> serve_mount(RealRuntime& runtime, Vfs& vfs, InodeId root, Path mount_point,
                         std::string source, MountOptions options, std::function<void()> on_ready) {
  std::string list = "default_permissions,subtype=lhrsfs,fsname=" + source;
  if (geteuid() == 0) list += ",allow_other";
  for (const std::string& option : options.kernel) list += "," + option;
  fuse_set_log_func(note_complaint);
  fuse_args arguments{};
  for (const char* word : {"lhrsfs", "-o", list.c_str()}) fuse_opt_add_arg(&arguments, word);
  Adapter adapter(runtime, vfs, root, options.subdir);
  const fuse_lowlevel_ops operations = Adapter::operations();
  fuse_session* session = fuse_session_new(&arguments, &operations, sizeof operations, &adapter);
  fuse_opt_free_args(&arguments);
  if (session == nullptr || fuse_session_mount(session, mount_point.c_str()) != 0) {
    co_return invalid("cannot mount on " + quote(mount_point.string()) +
                      (last_complaint().empty() ? "" : " (" + last_complaint() + ")") +
                      "; it needs root, or fusermount3 and a mount point of your own");
  }
  const auto device = device_at(mount_point);
  adapter.attach(session);
  std::vector<Task<Status>> endings;
  endings.push_back(runtime.termination());
  endings.push_back(receive(runtime, session, adapter, std::move(on_ready)));
  const Status ended = co_await first_of(runtime, std::move(endings));
  adapter.stop();
  // The session is left to the end of the process, since other threads may still hold it.
  if (device_at(mount_point) == device) fuse_session_unmount(session);
  co_return ended;
}

}  // namespace lhrs
