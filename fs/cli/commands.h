#pragma once

#include "common/client/record_store.h"
#include "common/command/words.h"
#include "fs/cli/volume.h"
#include "fs/fsck/fsck.h"
#include "fs/fuse/session.h"

namespace lhrs {

struct UpOptions {
  std::string mount_point;
  std::string dir;
  uint32_t nodes = 0;
  pb::Settings settings;
};

Status up(const UpOptions& options);
Status down(const Volume& volume);
Status rotate_secret(const Volume& volume);
// Stops the node, and has `up` leave it out.
Status note_drained(const Path& dir, uint32_t id);
// Returns once the mount serves, or with `foreground` once it has ended. Call it without threads.
Status mount(const Volume& volume, const Path& point, const MountOptions& options, bool foreground);
// Only the options that the kernel keeps can change.
Status remount(const Path& point, const MountOptions& options);
// It is mounted there, and its process lives.
bool is_mounted(const Volume& volume, const Path& point);

Status show_status(const Volume& volume, bool as_json);
Status wait_until_idle(const Volume& volume, std::optional<Duration> timeout, bool healthy);
Status scrub(const Volume& volume, bool as_json);
Status check(const Volume& volume, FsckOptions options);
Status tune(const Volume& volume, const pb::Settings& settings);
Status drain(const Volume& volume, uint32_t id);
Status upgrade(const Volume& volume);
Status locate(const std::string& path);

// Without a value, it is read from standard input.
Status put_record(const Volume& volume, const std::string& key, std::optional<std::string> value);
Status get_record(const Volume& volume, const std::string& key);
Status delete_record(const Volume& volume, const std::string& key);
Status scan_records(const Volume& volume, const RecordStore::Filter& filter, bool keys_only);

inline Task<> pause(Runtime& runtime, Duration duration) { co_await runtime.sleep(duration); }

void print_page_address(const pb::VolumeStatus& status);
// Replaces the last line, on a terminal.
void draw_progress(const std::string& work, const pb::Rebuild& rebuild);

}  // namespace lhrs
