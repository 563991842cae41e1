#pragma once

#include "fs/fuse/snapshot_folder.h"

namespace lhrs {

// A literal as a template argument.
template <size_t kSize>
struct OperationName {
  constexpr OperationName(const char (&name)[kSize]) { std::ranges::copy(name, text.begin()); }
  std::array<char, kSize> text{};
};

// Hands each of the kernel's requests to its handler in the right tree, as a task of its own.
class Adapter {
 public:
  // The root, which the Vfs holds, is the directory at `subdir`.
  Adapter(RealRuntime& runtime, Vfs& vfs, InodeId root, std::string subdir)
      : runtime_(runtime),
        vfs_(vfs),
        live_(runtime, vfs, NodeNumbers::with_root(root)),
        snapshots_(runtime, live_, std::move(subdir)) {}

  static fuse_lowlevel_ops operations();
  void attach(fuse_session* session) { live_.cache().attach(session); }
  // Fails all requests that are under way, so that no thread stays blocked on one.
  void stop() { tasks_.cancel(); }
  bool initialized() const { return initialized_; }
  // The buffer for the next request. A large write keeps it, in place of a copy.
  ByteSpan buffer();

 private:
  class Route;

  // Starts the handler with copies of libfuse's arguments, which last only for the call. A request
  // on
  // `.snapshots` goes to the other handler, if there is one.
  template <auto handler, Interrupt interrupt, OperationName name, auto in_folder = nullptr,
            class... Arguments>
  static void dispatch(fuse_req_t raw, Arguments... arguments);
  // The tree, unless it is the live one, must outlast the handler.
  Task<> conclude(std::shared_ptr<Request> request, Task<Status> handler, Interrupt interrupt,
                  std::shared_ptr<Tree> tree);
  static void init(void* self, fuse_conn_info* connection);
  static void lookup(fuse_req_t raw, fuse_ino_t directory, const char* name);
  static void forget(fuse_req_t raw, fuse_ino_t node, uint64_t count);
  static void write(fuse_req_t raw, fuse_ino_t node, const char* data, size_t size, off_t offset,
                    fuse_file_info* file);

  RealRuntime& runtime_;
  Vfs& vfs_;
  Tree live_;
  SnapshotFolder snapshots_;
  bool initialized_ = false;
  Bytes buffer_;
  Scope tasks_;
};

}  // namespace lhrs
