#include "fs/fuse/adapter.h"

namespace lhrs {
namespace {

constexpr size_t kPagesPerRequest = 256;  // libfuse reads up to this many, and a header
constexpr unsigned kRequestsInBackground = 128;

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

template <auto handler, Interrupt interrupt, class... Arguments>
void Adapter::dispatch(fuse_req_t raw, Arguments... arguments) {
  Adapter& self = adapter_of(raw);
  self.vfs_.note_use();
  const auto request = std::make_shared<Request>(raw, self.vfs_.client(), self.tasks_, interrupt);
  self.tasks_.spawn(self.conclude(
      request, (self.*handler)(*request, copy_of(std::move(arguments))...), interrupt));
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
  connection->want |=
      connection->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK | FUSE_CAP_CACHE_SYMLINKS);
  // The kernel then truncates and drops setuid bits with a request of its own.
  connection->want &= ~(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV | FUSE_CAP_SPLICE_READ |
                        FUSE_CAP_READDIRPLUS_AUTO);
  connection->max_background = kRequestsInBackground;
  connection->time_gran = 1;
  static_cast<Adapter*>(self)->initialized_ = true;
}

fuse_lowlevel_ops Adapter::operations() {
  using enum Interrupt;
  fuse_lowlevel_ops table{};
  table.init = init;
  table.lookup = dispatch<&Adapter::lookup, kAnySignal>;
  table.getattr = dispatch<&Adapter::getattr, kAnySignal>;
  table.setattr = dispatch<&Adapter::setattr, kCancels>;
  table.readlink = dispatch<&Adapter::readlink, kAnySignal>;
  table.mknod = dispatch<&Adapter::mknod, kCancels>;
  table.mkdir = dispatch<&Adapter::mkdir, kCancels>;
  table.symlink = dispatch<&Adapter::symlink, kCancels>;
  table.link = dispatch<&Adapter::link, kCancels>;
  table.unlink = dispatch<&Adapter::unlink, kCancels>;
  table.rmdir = dispatch<&Adapter::rmdir, kCancels>;
  table.rename = dispatch<&Adapter::rename, kCancels>;
  table.statfs = dispatch<&Adapter::statfs, kAnySignal>;
  table.getxattr = dispatch<&Adapter::getxattr, kAnySignal>;
  table.listxattr = dispatch<&Adapter::listxattr, kAnySignal>;
  table.removexattr = dispatch<&Adapter::removexattr, kCancels>;
  table.opendir = dispatch<&Adapter::opendir, kAnySignal>;
  table.releasedir = dispatch<&Adapter::releasedir, kAnySignal>;
  table.fsyncdir = dispatch<&Adapter::fsyncdir, kAnySignal>;
  table.open = dispatch<&Adapter::open, kAnySignal>;
  table.create = dispatch<&Adapter::create, kCancels>;
  table.read = dispatch<&Adapter::read, kAnySignal>;
  table.flush = dispatch<&Adapter::flush, kFinishes>;
  table.release = dispatch<&Adapter::release, kFinishes>;
  table.fsync = dispatch<&Adapter::fsync, kFinishes>;
  table.fallocate = dispatch<&Adapter::fallocate, kFinishes>;
  table.lseek = dispatch<&Adapter::lseek, kAnySignal>;
  table.getlk = dispatch<&Adapter::getlk, kAnySignal>;
  table.setlk = dispatch<&Adapter::setlk, kFinishes>;
  table.flock = dispatch<&Adapter::flock, kFinishes>;
  table.forget = [](fuse_req_t raw, fuse_ino_t id, uint64_t count) {
    adapter_of(raw).vfs_.forget(InodeId{id}, count);
    fuse_reply_none(raw);
  };
  table.readdir = [](fuse_req_t raw, fuse_ino_t, size_t room, off_t offset, fuse_file_info* file) {
    dispatch<&Adapter::readdir, kAnySignal>(raw, false, room, offset, file);
  };
  table.readdirplus = [](fuse_req_t raw, fuse_ino_t, size_t room, off_t offset,
                         fuse_file_info* file) {
    dispatch<&Adapter::readdir, kAnySignal>(raw, true, room, offset, file);
  };
  table.setxattr = [](fuse_req_t raw, fuse_ino_t id, const char* name, const char* value,
                      size_t size, int flags) {
    dispatch<&Adapter::setxattr, kCancels>(raw, id, name, std::string(value, size), flags);
  };
  table.write = [](fuse_req_t raw, fuse_ino_t id, const char* data, size_t size, off_t offset,
                   fuse_file_info* file) {
    Bytes& buffer = adapter_of(raw).buffer_;
    const Bytes bytes = buffer.slice(data - buffer.text().data(), size);
    const bool fills_buffer = size > buffer.size() / 2;
    // The request's own header stays alive through `bytes` until the dispatch is over.
    if (fills_buffer) buffer = {};
    dispatch<&Adapter::write, kFinishes>(
        raw, id, fills_buffer ? bytes : Bytes::copy_of(bytes.span()), offset, file);
  };
  return table;
}

}  // namespace lhrs
