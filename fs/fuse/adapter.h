#pragma once

#include "fs/fuse/kernel_cache.h"

namespace lhrs {

// A literal as a template argument.
template <size_t kSize>
struct OperationName {
  constexpr OperationName(const char (&name)[kSize]) { std::ranges::copy(name, text.begin()); }
  std::array<char, kSize> text{};
};

// Turns the kernel's requests into calls of the Vfs. A handler that has not answered when it ends
// is answered with its status.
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
  using Handle = std::shared_ptr<FileHandle>;
  struct OpenDirectory {
    DirectoryHandle listing;
    UnsyncedWrites::Watch watch;
  };
  static constexpr unsigned kRequestsInBackground = 128;

  // Starts the handler with copies of libfuse's arguments, which last only for the call.
  template <auto handler, Interrupt interrupt, OperationName name, class... Arguments>
  static void dispatch(fuse_req_t raw, Arguments... arguments);
  Task<> conclude(std::shared_ptr<Request> request, Task<Status> handler, Interrupt interrupt);
  static void init(void* self, fuse_conn_info* connection);

  // name_handlers.cc
  fuse_entry_param entry_of(const Request& request, const Inode& inode);
  void drop_changed_pages(const Inode& inode);
  void answer_attributes(Request& request, const Inode& inode);
  void forget(InodeId id, uint64_t count);
  Task<Status> answer_entry(Request& request, Task<Result<Inode>> task);
  Task<Status> lookup(Request& request, InodeId directory, std::string name);
  Task<Status> getattr(Request& request, InodeId id, fuse_file_info file);
  Task<Status> setattr(Request& request, InodeId id, struct stat values, int which,
                       fuse_file_info file);
  Task<Status> readlink(Request& request, InodeId id);
  Task<Status> mknod(Request& request, InodeId directory, std::string name, mode_t mode,
                     dev_t device);
  Task<Status> mkdir(Request& request, InodeId directory, std::string name, mode_t mode);
  Task<Status> symlink(Request& request, std::string target, InodeId directory, std::string name);
  Task<Status> link(Request& request, InodeId id, InodeId directory, std::string name);
  Task<Status> unlink(Request& request, InodeId directory, std::string name);
  Task<Status> rmdir(Request& request, InodeId directory, std::string name);
  Task<Status> rename(Request& request, InodeId from, std::string name, InodeId to,
                      std::string new_name, unsigned flags);
  Task<Status> statfs(Request& request, InodeId id);
  Task<Status> setxattr(Request& request, InodeId id, std::string name, std::string value,
                        int flags);
  Task<Status> getxattr(Request& request, InodeId id, std::string name, size_t room);
  Task<Status> listxattr(Request& request, InodeId id, size_t room);
  Task<Status> removexattr(Request& request, InodeId id, std::string name);
  Task<Status> opendir(Request& request, InodeId id, fuse_file_info file);
  Task<Status> readdir(Request& request, bool plus, size_t room, off_t offset, fuse_file_info file);
  Task<Status> releasedir(Request& request, InodeId id, fuse_file_info file);
  Task<Status> fsyncdir(Request& request, InodeId id, int data_only, fuse_file_info file);

  // file_handlers.cc
  void keep(Handle handle, fuse_file_info& file);
  Handle take(const fuse_file_info& file);
  Task<Status> open(Request& request, InodeId id, fuse_file_info file);
  Task<Status> create(Request& request, InodeId directory, std::string name, mode_t mode,
                      fuse_file_info file);
  Task<Status> read(Request& request, InodeId id, size_t size, off_t offset, fuse_file_info file);
  Task<Status> release(Request& request, InodeId id, fuse_file_info file);
  Task<Result<uint64_t>> seek_data(FileHandle& handle, uint64_t offset);
  Task<Result<uint64_t>> seek_hole(FileHandle& handle, uint64_t offset);
  Task<Status> lseek(Request& request, InodeId id, off_t offset, int whence, fuse_file_info file);
  Task<Status> getlk(Request& request, InodeId id, fuse_file_info file, struct flock range);
  Task<Status> setlk(Request& request, InodeId id, fuse_file_info file, struct flock range,
                     int wait);
  Task<Status> flock(Request& request, InodeId id, fuse_file_info file, int operation);
  Task<Status> take_lock(Request& request, Handle handle, LockRequest lock, bool wait);

  // write_handlers.cc
  Task<Status> drop_privileges(Request& request, const FileHandle& handle);
  Task<Status> write(Request& request, InodeId id, Bytes bytes, off_t offset, fuse_file_info file);
  Task<> drop_pages_for_direct_io(InodeId id);
  Task<Status> write_back(Request& request, Handle handle, Bytes bytes, off_t offset);
  Task<Status> flush(Request& request, InodeId id, fuse_file_info file);
  Task<Status> fsync(Request& request, InodeId id, int data_only, fuse_file_info file);
  Task<Status> fallocate(Request& request, InodeId id, int mode, off_t offset, off_t length,
                         fuse_file_info file);

  RealRuntime& runtime_;
  Vfs& vfs_;
  KernelCache cache_;
  bool initialized_ = false;
  Bytes buffer_;
  uint64_t last_handle_ = 0;
  std::unordered_map<uint64_t, Handle> files_;
  std::unordered_map<uint64_t, std::shared_ptr<OpenDirectory>> directories_;
  // Once for each handle through which a mapping may dirty pages.
  std::multiset<InodeId> mappable_;
  // The last write-back of each file that is not answered yet, with its size.
  std::map<InodeId, std::pair<Request*, size_t>> held_writes_;
  unsigned requests_awaiting_drops_ = 0;
  Scope tasks_;
};

}  // namespace lhrs
