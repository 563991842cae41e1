#include "fs/fuse/adapter.h"

namespace lhrs {
namespace {

constexpr size_t kPagesPerRequest = 256;  // libfuse reads up to this many, and a header

// An argument of libfuse, which becomes whatever type the handler takes.
template <class T>
struct Argument {
  T value;
  operator T() const { return value; }
  operator InodeId() const { return InodeId{value}; }
};

template <class T>
auto copy_of(T value) {
  if constexpr (std::is_same_v<T, const char*>) {
    return std::string(value);
  } else if constexpr (std::is_pointer_v<T>) {
    return value == nullptr ? std::remove_pointer_t<T>{} : *value;
  } else if constexpr (std::is_same_v<T, fuse_ino_t>) {
    return Argument<T>{value};
  } else {
    return value;
  }
}

Adapter& adapter_of(fuse_req_t raw) { return *static_cast<Adapter*>(fuse_req_userdata(raw)); }

}  // namespace

Adapter::Adapter(RealRuntime& runtime, Vfs& vfs)
    : runtime_(runtime),
      vfs_(vfs),
      cache_(runtime, vfs),
      handlers_({vfs, cache_, handles_}, {vfs, cache_, handles_}, {vfs, cache_, handles_},
                {vfs, cache_, handles_}, {vfs, cache_, handles_}, {vfs, cache_, handles_}) {
  vfs_.names().collect_writes = [this](InodeId id) {
    return cache_.drop_range(id, 0, handles_.may_be_mapped(id) ? kLargestFile : 0);
  };
}

Adapter::~Adapter() { vfs_.names().collect_writes = nullptr; }

template <auto handler, Interrupt interrupt, OperationName name, class... Arguments>
void Adapter::dispatch(fuse_req_t raw, Arguments... arguments) {
  Adapter& self = adapter_of(raw);
  self.vfs_.note_use();
  const auto request =
      std::make_shared<Request>(raw, name.text.data(), self.vfs_.client(), self.tasks_, interrupt);
  self.tasks_.spawn(self.conclude(
      request, (self.owner_of(handler).*handler)(*request, copy_of(std::move(arguments))...),
      interrupt));
  request->accept_interrupts();
}

Task<> Adapter::conclude(std::shared_ptr<Request> request, Task<Status> handler,
                         Interrupt interrupt) {
  std::vector<Task<Status>> endings;
  endings.push_back(std::move(handler));
  if (interrupt == Interrupt::kCancels) endings.push_back(request->abandoned());
  const Status status = endings.size() == 1 ? co_await endings.front()
                                            : co_await first_of(runtime_, std::move(endings));
  request->fail(status ? posix(0) : status.error());
}

ByteSpan Adapter::buffer() {
  if (buffer_.empty()) buffer_ = Bytes::uninitialized((kPagesPerRequest + 1) * getpagesize());
  return buffer_.span();
}

void Adapter::init(void* self, fuse_conn_info* connection) {
  connection->want |= connection->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK |
                                             FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_EXPORT_SUPPORT);
  // The kernel then truncates and drops setuid bits with a request of its own.
  connection->want &= ~(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV | FUSE_CAP_SPLICE_READ |
                        FUSE_CAP_READDIRPLUS_AUTO);
  // With it, each write of the mount's own would drop the whole file. OpenFileWatch does its job.
  connection->want &= ~FUSE_CAP_AUTO_INVAL_DATA;
  connection->max_background = kRequestsInBackground;
  connection->time_gran = 1;
  static_cast<Adapter*>(self)->initialized_ = true;
}

fuse_lowlevel_ops Adapter::operations() {
  using enum Interrupt;
  fuse_lowlevel_ops table{};
  table.init = init;
  table.lookup = dispatch<&NameHandlers::lookup, kAnySignal, "lookup">;
  table.getattr = dispatch<&AttributeHandlers::getattr, kAnySignal, "getattr">;
  table.setattr = dispatch<&AttributeHandlers::setattr, kCancels, "setattr">;
  table.readlink = dispatch<&NameHandlers::readlink, kAnySignal, "readlink">;
  table.mknod = dispatch<&NameHandlers::mknod, kCancels, "mknod">;
  table.mkdir = dispatch<&NameHandlers::mkdir, kCancels, "mkdir">;
  table.symlink = dispatch<&NameHandlers::symlink, kCancels, "symlink">;
  table.link = dispatch<&NameHandlers::link, kCancels, "link">;
  table.unlink = dispatch<&NameHandlers::unlink, kCancels, "unlink">;
  table.rmdir = dispatch<&NameHandlers::rmdir, kCancels, "rmdir">;
  table.rename = dispatch<&NameHandlers::rename, kCancels, "rename">;
  table.statfs = dispatch<&AttributeHandlers::statfs, kAnySignal, "statfs">;
  table.getxattr = dispatch<&AttributeHandlers::getxattr, kAnySignal, "getxattr">;
  table.listxattr = dispatch<&AttributeHandlers::listxattr, kAnySignal, "listxattr">;
  table.removexattr = dispatch<&AttributeHandlers::removexattr, kCancels, "removexattr">;
  table.opendir = dispatch<&DirectoryHandlers::opendir, kAnySignal, "opendir">;
  table.releasedir = dispatch<&DirectoryHandlers::releasedir, kAnySignal, "releasedir">;
  table.fsyncdir = dispatch<&DirectoryHandlers::fsyncdir, kAnySignal, "fsyncdir">;
  table.open = dispatch<&FileHandlers::open, kAnySignal, "open">;
  table.create = dispatch<&FileHandlers::create, kCancels, "create">;
  table.read = dispatch<&FileHandlers::read, kAnySignal, "read">;
  table.flush = dispatch<&WriteHandlers::flush, kFinishes, "flush">;
  table.release = dispatch<&FileHandlers::release, kFinishes, "release">;
  table.fsync = dispatch<&WriteHandlers::fsync, kFinishes, "fsync">;
  table.fallocate = dispatch<&WriteHandlers::fallocate, kFinishes, "fallocate">;
  table.lseek = dispatch<&FileHandlers::lseek, kAnySignal, "lseek">;
  table.getlk = dispatch<&LockHandlers::getlk, kAnySignal, "getlk">;
  table.setlk = dispatch<&LockHandlers::setlk, kFinishes, "setlk">;
  table.flock = dispatch<&LockHandlers::flock, kFinishes, "flock">;
  table.forget = [](fuse_req_t raw, fuse_ino_t id, uint64_t count) {
    std::get<NameHandlers>(adapter_of(raw).handlers_).forget(InodeId{id}, count);
    fuse_reply_none(raw);
  };
  table.readdir = [](fuse_req_t raw, fuse_ino_t, size_t room, off_t offset, fuse_file_info* file) {
    dispatch<&DirectoryHandlers::readdir, kAnySignal, "readdir">(raw, false, room, offset, file);
  };
  table.readdirplus = [](fuse_req_t raw, fuse_ino_t, size_t room, off_t offset,
                         fuse_file_info* file) {
    dispatch<&DirectoryHandlers::readdir, kAnySignal, "readdir">(raw, true, room, offset, file);
  };
  table.setxattr = [](fuse_req_t raw, fuse_ino_t id, const char* name, const char* value,
                      size_t size, int flags) {
    dispatch<&AttributeHandlers::setxattr, kCancels, "setxattr">(raw, id, name,
                                                                 std::string(value, size), flags);
  };
  table.write = [](fuse_req_t raw, fuse_ino_t id, const char* data, size_t size, off_t offset,
                   fuse_file_info* file) {
    Bytes& buffer = adapter_of(raw).buffer_;
    const Bytes bytes = buffer.slice(data - buffer.text().data(), size);
    const bool fills_buffer = size > buffer.size() / 2;
    // The request's own header stays alive through `bytes` until the dispatch is over.
    if (fills_buffer) buffer = {};
    dispatch<&WriteHandlers::write, kFinishes, "write">(
        raw, id, fills_buffer ? bytes : Bytes::copy_of(bytes.span()), offset, file);
  };
  return table;
}

}  // namespace lhrs
