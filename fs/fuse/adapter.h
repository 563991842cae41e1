#pragma once

#include "fs/fuse/handlers/attribute_handlers.h"
#include "fs/fuse/handlers/directory_handlers.h"
#include "fs/fuse/handlers/file_handlers.h"
#include "fs/fuse/handlers/lock_handlers.h"
#include "fs/fuse/handlers/name_handlers.h"
#include "fs/fuse/handlers/write_handlers.h"
#include "fs/fuse/open_file_watch.h"

namespace lhrs {

// A literal as a template argument.
template <size_t kSize>
struct OperationName {
  constexpr OperationName(const char (&name)[kSize]) { std::ranges::copy(name, text.begin()); }
  std::array<char, kSize> text{};
};

// Hands each of the kernel's requests to its handler, as a task of its own.
class Adapter {
 public:
  Adapter(RealRuntime& runtime, Vfs& vfs);
  Adapter(const Adapter&) = delete;
  Adapter& operator=(const Adapter&) = delete;
  ~Adapter();

  static fuse_lowlevel_ops operations();
  void attach(fuse_session* session) { cache_.attach(session); }
  // Fails all requests that are under way, so that no thread stays blocked on one.
  void stop() { tasks_.cancel(); }
  bool initialized() const { return initialized_; }
  // The buffer for the next request. A large write keeps it, in place of a copy.
  ByteSpan buffer();

 private:
  // Starts the handler with copies of libfuse's arguments, which last only for the call.
  template <auto handler, Interrupt interrupt, OperationName name, class... Arguments>
  static void dispatch(fuse_req_t raw, Arguments... arguments);
  Task<> conclude(std::shared_ptr<Request> request, Task<Status> handler, Interrupt interrupt);
  static void init(void* self, fuse_conn_info* connection);

  template <class Owner, class Method>
  Owner& owner_of(Method Owner::* /*handler*/) {
    return std::get<Owner>(handlers_);
  }

  RealRuntime& runtime_;
  Vfs& vfs_;
  KernelCache cache_;
  OpenFileWatch watch_{vfs_, cache_};
  HandleTable handles_;
  std::tuple<NameHandlers, AttributeHandlers, DirectoryHandlers, FileHandlers, WriteHandlers,
             LockHandlers>
      handlers_;
  bool initialized_ = false;
  Bytes buffer_;
  Scope tasks_;
};

}  // namespace lhrs
