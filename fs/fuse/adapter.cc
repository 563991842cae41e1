#include "fs/fuse/adapter.h"

namespace lhrs {
namespace {

constexpr size_t kPagesPerRequest = 256;  // libfuse reads up to this many, and a header

Adapter& adapter_of(fuse_req_t raw) { return *static_cast<Adapter*>(fuse_req_userdata(raw)); }

Task<Status> end_with(int number) { co_return posix(number); }

}  // namespace

// Finds the tree of a request from the nodes among its arguments.
class Adapter::Route {
 public:
  explicit Route(Adapter& adapter) : adapter_(adapter) {}

  template <class Owner, class... Parameters, class... Arguments>
  auto convert(Task<Status> (Owner::* /*handler*/)(Request&, Parameters...),
               Arguments... arguments) {
    return std::tuple<Parameters...>{copy_of<Parameters>(std::move(arguments))...};
  }

  // Nothing unless the request cannot be served.
  std::optional<int> refusal(bool changes) const {
    if (changes && (in_folder || snapshot) && in_live_) return EXDEV;
    if (changes && (in_folder || snapshot || adapter_.vfs_.client().as_of() != 0)) return EROFS;
    return unknown_ ? std::optional(ESTALE) : std::nullopt;
  }

  template <class Owner, class Method>
  Owner& owner_of(Method Owner::* /*handler*/) const {
    if constexpr (std::is_same_v<Owner, SnapshotFolder>) {
      return adapter_.snapshots_;
    } else {
      return (snapshot ? *snapshot : adapter_.live_).handlers<Owner>();
    }
  }

  InodeId follow(fuse_ino_t node) {
    if (node < NodeNumbers::kSnapshotFolder) {
      in_live_ = true;
      return adapter_.live_.numbers().inode(node);
    }
    in_folder |= node == NodeNumbers::kSnapshotFolder;
    snapshot = in_folder ? nullptr : adapter_.snapshots_.tree_of(node);
    unknown_ |= !in_folder && !snapshot;
    return snapshot ? snapshot->numbers().inode(node) : InodeId{};
  }

  std::shared_ptr<Tree> snapshot;
  bool in_folder = false;

 private:
  template <class Parameter, class T>
  Parameter copy_of(T value) {
    if constexpr (std::is_same_v<Parameter, InodeId>) {
      return follow(value);
    } else if constexpr (std::is_pointer_v<T> && !std::is_same_v<T, const char*>) {
      return value == nullptr ? Parameter{} : *value;
    } else {
      return static_cast<Parameter>(std::move(value));
    }
  }

  Adapter& adapter_;
  bool in_live_ = false;
  bool unknown_ = false;
};

template <auto handler, Interrupt interrupt, OperationName name, auto in_folder, class... Arguments>
void Adapter::dispatch(fuse_req_t raw, Arguments... arguments) {
  Adapter& self = adapter_of(raw);
  self.vfs_.note_use();
  const auto request =
      std::make_shared<Request>(raw, name.text.data(), self.vfs_.client(), self.tasks_, interrupt);
  Route route(self);
  auto copies = route.convert(handler, std::move(arguments)...);
  const auto start = [&](auto method) {
    return std::apply(
        [&](auto&... each) {
          return (route.owner_of(method).*method)(*request, std::move(each)...);
        },
        copies);
  };
  const auto choose = [&] {
    if (const auto refusal = route.refusal(interrupt == Interrupt::kCancels))
      return end_with(*refusal);
    if (!route.in_folder) return start(handler);
    if constexpr (std::is_null_pointer_v<decltype(in_folder)>) {
      return end_with(std::string_view(name.text.data()) == "ioctl" ? ENOTTY : 0);
    } else {
      return start(in_folder);
    }
  };
  self.tasks_.spawn(self.conclude(request, choose(), interrupt, route.snapshot));
  request->accept_interrupts();
}

Task<> Adapter::conclude(std::shared_ptr<Request> request, Task<Status> handler,
                         Interrupt interrupt, [[maybe_unused]] std::shared_ptr<Tree> tree) {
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
      connection->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK | FUSE_CAP_CACHE_SYMLINKS |
                             FUSE_CAP_EXPORT_SUPPORT | FUSE_CAP_PARALLEL_DIROPS);
  // The kernel then truncates and drops setuid bits with a request of its own.
  connection->want &= ~(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV | FUSE_CAP_SPLICE_READ |
                        FUSE_CAP_READDIRPLUS_AUTO);
  // With it, each write of the mount's own would drop the whole file. OpenFileWatch does its job.
  connection->want &= ~FUSE_CAP_AUTO_INVAL_DATA;
  connection->max_background = kRequestsInBackground;
  connection->time_gran = 1;
  static_cast<Adapter*>(self)->initialized_ = true;
}

void Adapter::lookup(fuse_req_t raw, fuse_ino_t directory, const char* name) {
  using enum Interrupt;
  const Adapter& self = adapter_of(raw);
  if (directory < NodeNumbers::kSnapshotFolder &&
      self.snapshots_.may_concern(self.live_.numbers().inode(directory), name)) {
    dispatch<&SnapshotFolder::lookup_beside, kAnySignal, "lookup">(raw, directory, name);
  } else {
    dispatch<&NameHandlers::lookup, kAnySignal, "lookup", &SnapshotFolder::lookup>(raw, directory,
                                                                                   name);
  }
}

void Adapter::forget(fuse_req_t raw, fuse_ino_t node, uint64_t count) {
  Adapter& self = adapter_of(raw);
  Route route(self);
  const InodeId id = route.follow(node);
  if (!route.in_folder && !route.refusal(false))
    route.owner_of(&NameHandlers::lookup).forget(id, count);
  route.snapshot.reset();
  if (node > NodeNumbers::kSnapshotFolder) self.snapshots_.close_unused();
  fuse_reply_none(raw);
}

void Adapter::write(fuse_req_t raw, fuse_ino_t node, const char* data, size_t size, off_t offset,
                    fuse_file_info* file) {
  Bytes& buffer = adapter_of(raw).buffer_;
  const Bytes bytes = buffer.slice(data - buffer.text().data(), size);
  const bool fills_buffer = size > buffer.size() / 2;
  // The request's own header stays alive through `bytes` until the dispatch is over.
  if (fills_buffer) buffer = {};
  dispatch<&WriteHandlers::write, Interrupt::kFinishes, "write">(
      raw, node, fills_buffer ? bytes : Bytes::copy_of(bytes.span()), offset, file);
}

fuse_lowlevel_ops Adapter::operations() {
  using enum Interrupt;
  fuse_lowlevel_ops table{};
  table.init = init;
  table.lookup = lookup;
  table.forget = forget;
  table.write = write;
  table.getattr =
      dispatch<&AttributeHandlers::getattr, kAnySignal, "getattr", &SnapshotFolder::getattr>;
  table.setattr = dispatch<&AttributeHandlers::setattr, kCancels, "setattr">;
  table.readlink = dispatch<&NameHandlers::readlink, kAnySignal, "readlink">;
  table.mknod = dispatch<&NameHandlers::mknod, kCancels, "mknod">;
  table.mkdir = dispatch<&NameHandlers::mkdir, kCancels, "mkdir">;
  table.symlink = dispatch<&NameHandlers::symlink, kCancels, "symlink">;
  table.link = dispatch<&NameHandlers::link, kCancels, "link">;
  table.unlink = dispatch<&NameHandlers::unlink, kCancels, "unlink">;
  table.rmdir = dispatch<&NameHandlers::rmdir, kCancels, "rmdir">;
  table.rename = dispatch<&NameHandlers::rename, kCancels, "rename">;
  table.statfs =
      dispatch<&AttributeHandlers::statfs, kAnySignal, "statfs", &SnapshotFolder::statfs>;
  table.getxattr =
      dispatch<&AttributeHandlers::getxattr, kAnySignal, "getxattr", &SnapshotFolder::getxattr>;
  table.listxattr =
      dispatch<&AttributeHandlers::listxattr, kAnySignal, "listxattr", &SnapshotFolder::listxattr>;
  table.removexattr = dispatch<&AttributeHandlers::removexattr, kCancels, "removexattr">;
  table.opendir =
      dispatch<&DirectoryHandlers::opendir, kAnySignal, "opendir", &SnapshotFolder::opendir>;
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
#if FUSE_VERSION >= FUSE_MAKE_VERSION(3, 17)
  table.tmpfile = dispatch<&FileHandlers::tmpfile, kCancels, "create">;
#endif
  constexpr auto kList =
      dispatch<&DirectoryHandlers::readdir, kAnySignal, "readdir", &SnapshotFolder::readdir,
               fuse_ino_t, bool, size_t, off_t, fuse_file_info*>;
  table.readdir = [](fuse_req_t raw, fuse_ino_t id, size_t room, off_t offset,
                     fuse_file_info* file) { kList(raw, id, false, room, offset, file); };
  table.readdirplus = [](fuse_req_t raw, fuse_ino_t id, size_t room, off_t offset,
                         fuse_file_info* file) { kList(raw, id, true, room, offset, file); };
  table.ioctl = [](fuse_req_t raw, fuse_ino_t id, unsigned command, auto... /*rest*/) {
    dispatch<&AttributeHandlers::ioctl, kAnySignal, "ioctl">(raw, id, command);
  };
  table.setxattr = [](fuse_req_t raw, fuse_ino_t id, const char* name, const char* value,
                      size_t size, int flags) {
    dispatch<&AttributeHandlers::setxattr, kCancels, "setxattr">(raw, id, name,
                                                                 std::string(value, size), flags);
  };
  return table;
}

}  // namespace lhrs
