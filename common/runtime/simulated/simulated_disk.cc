#include "common/runtime/simulated/simulated_disk.h"

#include <algorithm>

namespace lhrs {

void SimulatedDisk::cut_power() {
  const bool keeps_some = !index_undo_.empty() && !world_.one_in(3);
  const uint64_t kept = keeps_some ? index_undo_[world_.below(index_undo_.size())].batch : 0;
  for (; !index_undo_.empty() && index_undo_.back().batch > kept; index_undo_.pop_back()) {
    auto& [batch, key, value] = index_undo_.back();
    if (value) {
      index_[key] = std::move(*value);
    } else {
      index_.erase(key);
    }
  }
  index_undo_.clear();
  tear(files_, file_undo_);
  for (auto& undo : log_undo_) tear(logs_, undo);
}

void SimulatedDisk::tear(Entries& files, std::deque<FileUndo>& undo) {
  // Often the early writes stay, as when the system had begun to write them back.
  const size_t spared = world_.one_in(2) ? 0 : world_.below(undo.size() + 1);
  for (; undo.size() > spared; undo.pop_back()) {
    const auto& [number, name, offset, bytes] = undo.back();
    const auto file = files.find(name);
    if (file == files.end() || offset + bytes.size() > file->second.size() || world_.one_in(3))
      continue;
    const size_t torn_at = world_.one_in(2) ? 0 : world_.below(bytes.size() + 1);
    file->second.replace(offset + torn_at, bytes.size() - torn_at, bytes.substr(torn_at));
  }
  undo.clear();
}

void SimulatedDisk::wipe() {
  index_.clear();
  logs_.clear();
  files_.clear();
  index_undo_.clear();
  log_undo_ = {};
  file_undo_.clear();
}

bool SimulatedDisk::flip_bit() {
  if (files_.empty()) return false;
  std::string& bytes =
      std::next(files_.begin(), static_cast<int>(world_.below(files_.size())))->second;
  char& byte = bytes[world_.below(bytes.size())];
  byte = static_cast<char>(byte ^ 1 << world_.below(8));
  return true;
}

bool SimulatedDisk::spoil(std::string_view bytes) {
  for (auto& [name, content] : files_) {
    const size_t at = content.find(bytes);
    if (at == std::string::npos) continue;
    content[at] = static_cast<char>(~content[at]);
    return true;
  }
  return false;
}

void SimulatedDisk::go_back_to(const SimulatedDisk& copy) {
  wipe();
  index_ = copy.index_;
  logs_ = copy.logs_;
  files_ = copy.files_;
}

void SimulatedDisk::look_in_cache(std::string_view name, uint64_t offset, uint64_t length) {
  if (world_.cold_reads == 0 || (!cache_only && world_.cold_reads > 1)) return;
  const auto covers = [&](const DiskRead& read) {
    return read.name == name && read.offset <= offset &&
           offset + length <= read.offset + read.length;
  };
  if (!world_.one_in(world_.cold_reads) || std::ranges::any_of(fetched_, covers)) return;
  if (cache_only) throw CacheMiss({std::string(name), offset, length});
  ++(length > 0 ? stalls : index_stalls);
}

Task<> SimulatedDisk::fetch(DiskRead read) {
  constexpr size_t kReadsCached = 128;
  co_await runtime_->sleep(read_time + world_.up_to(world_.one_in(50) ? 10ms : read_time));
  co_await wait_while_hung();
  fetched_bytes += read.length;
  if (fetched_.size() == kReadsCached) fetched_.pop_back();
  fetched_.push_front(std::move(read));
}

std::optional<std::string> SimulatedDisk::get(std::string_view key) {
  look_in_cache(key, 0, 0);
  const auto found = index_.find(key);
  return found == index_.end() ? std::nullopt : std::optional(found->second);
}

void SimulatedDisk::scan(std::string_view from, std::string_view to, const Visitor& visit) {
  look_in_cache(from, 0, 0);
  auto next = index_.lower_bound(from);
  while (next != index_.end() && next->first < to && visit(next->first, next->second)) ++next;
}

void SimulatedDisk::set(const std::string& key, std::optional<std::string> value) {
  const auto [entry, added] = index_.try_emplace(key);
  index_undo_.push_back(
      {writes_, key, added ? std::nullopt : std::optional(std::move(entry->second))});
  if (value) {
    entry->second = std::move(*value);
  } else {
    index_.erase(entry);
  }
}

void SimulatedDisk::write(const WriteBatch& batch) {
  ++writes_;
  for (const auto& [action, key, value] : batch.entries()) {
    if (action != WriteBatch::Action::kErasePrefix) {
      set(key, action == WriteBatch::Action::kPut ? std::optional<std::string>(value.text())
                                                  : std::nullopt);
      continue;
    }
    for (auto next = index_.lower_bound(key);
         next != index_.end() && next->first.starts_with(key);) {
      set(std::string(next++->first), std::nullopt);
    }
  }
}

Task<> SimulatedDisk::write_aside(WriteBatch batch) {
  co_await runtime_->yield();
  write(batch);
  co_await runtime_->yield();
}

Task<> SimulatedDisk::discard(std::vector<DiskRead> ranges) {
  for (const auto& [name, offset, length] : ranges) {
    punch_file(name, offset, length);
    co_await runtime_->yield();
  }
}

Task<> SimulatedDisk::wait_while_hung() {
  while (world_.now() < hangs_until)
    co_await runtime_->sleep(std::min<Duration>(hangs_until - world_.now(), 500ms));
}

Task<> SimulatedDisk::wait_for_platter() {
  if (world_.now() < crawls_until) co_await runtime_->sleep(400ms);
  co_await runtime_->sleep(sync_time + world_.up_to(world_.one_in(50) ? 100ms : 2ms));
  co_await wait_while_hung();
  if (!std::exchange(sync_fails_, false)) co_return;
  cut_power();
  throw DiskFailure(DiskFailure::Kind::kBroken, "sync failed");
}

Task<> SimulatedDisk::sync_index() {
  const uint64_t through = writes_;
  co_await wait_for_platter();
  while (!index_undo_.empty() && index_undo_.front().batch <= through) index_undo_.pop_front();
}

Task<> SimulatedDisk::sync_files() {
  const uint64_t through = writes_;
  co_await wait_for_platter();
  while (!file_undo_.empty() && file_undo_.front().number <= through) file_undo_.pop_front();
}

void SimulatedDisk::read_file(const std::string& name, uint64_t offset, ByteSpan out) {
  look_in_cache(name, offset, out.size());
  read_bytes += out.size();
  std::ranges::fill(out, uint8_t{0});
  if (const auto file = files_.find(name); file != files_.end()) {
    copy_overlap(view_of(file->second), 0, out, offset);
  }
}

bool SimulatedDisk::write_file(const std::string& name, uint64_t offset, ByteView bytes) {
  if (room == Room::kNone) return false;
  overwrite(files_, file_undo_, name, offset, bytes);
  return true;
}

void SimulatedDisk::overwrite(Entries& files, std::deque<FileUndo>& undo, const std::string& name,
                              uint64_t offset, ByteView bytes) {
  std::string& file = files[name];
  file.resize(std::max<size_t>(file.size(), offset + bytes.size()));
  undo.push_back({++writes_, name, offset, file.substr(offset, bytes.size())});
  file.replace(offset, bytes.size(), text_of(bytes));
}

void SimulatedDisk::write_log(uint32_t log, uint64_t offset, ByteView bytes) {
  overwrite(logs_, log_undo_.at(log), std::to_string(log), offset, bytes);
}

Task<> SimulatedDisk::sync_log(uint32_t log) {
  const uint64_t through = writes_;
  co_await wait_for_platter();
  auto& undo = log_undo_.at(log);
  while (!undo.empty() && undo.front().number <= through) undo.pop_front();
}

void SimulatedDisk::shrink_log(uint32_t log, uint64_t size) {
  std::string& bytes = logs_[std::to_string(log)];
  bytes.resize(std::min<size_t>(bytes.size(), size));
}

void SimulatedDisk::punch_file(const std::string& name, uint64_t offset, uint64_t length) {
  const auto file = files_.find(name);
  if (file == files_.end() || offset >= file->second.size()) return;
  if (offset + length < file->second.size()) {
    std::ignore = write_file(name, offset, Bytes::zeros(length).span());
  } else if (offset > 0) {
    file->second.resize(offset);
  } else {
    remove_file(name);
  }
}

void SimulatedDisk::remove_file(const std::string& name) {
  files_.erase(name);
  std::erase_if(file_undo_, [&](const FileUndo& undo) { return undo.name == name; });
}

std::vector<std::string> SimulatedDisk::list_files() {
  std::vector<std::string> names;
  names.reserve(files_.size());
  for (const auto& [name, bytes] : files_) names.push_back(name);
  return names;
}

DiskSpace SimulatedDisk::space() {
  if (room != Room::kPlenty) return {capacity, room == Room::kOnlyReserve ? kMiB : 0, 0};
  uint64_t used = 0;
  for (const auto& [name, bytes] : files_) used += bytes.size();
  return {capacity, capacity - std::min(capacity, used), 0};
}

}  // namespace lhrs
