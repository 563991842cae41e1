#include "common/runtime/simulated/simulated_disk.h"

#include <algorithm>

namespace lhrs {

void SimulatedDisk::cut_power() {
  const bool keeps_some = !table_undo_.empty() && !world_.one_in(3);
  const uint64_t kept = keeps_some ? table_undo_[world_.below(table_undo_.size())].batch : 0;
  for (; !table_undo_.empty() && table_undo_.back().batch > kept; table_undo_.pop_back()) {
    auto& [batch, table, key, value] = table_undo_.back();
    if (value) {
      entries(table)[key] = std::move(*value);
    } else {
      entries(table).erase(key);
    }
  }
  table_undo_.clear();
  for (; !file_undo_.empty(); file_undo_.pop_back()) {
    const auto& [number, name, offset, bytes] = file_undo_.back();
    const auto file = files_.find(name);
    if (file == files_.end() || world_.one_in(3)) continue;
    const size_t torn_at = world_.one_in(2) ? 0 : world_.below(bytes.size() + 1);
    file->second.replace(offset + torn_at, bytes.size() - torn_at, bytes.substr(torn_at));
  }
}

void SimulatedDisk::wipe() {
  tables_ = {};
  files_.clear();
  table_undo_.clear();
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

std::optional<std::string> SimulatedDisk::get(Table table, std::string_view key) {
  const auto found = entries(table).find(key);
  return found == entries(table).end() ? std::nullopt : std::optional(found->second);
}

void SimulatedDisk::scan(Table table, std::string_view from, std::string_view to,
                         const Visitor& visit) {
  auto next = entries(table).lower_bound(from);
  while (next != entries(table).end() && next->first < to && visit(next->first, next->second))
    ++next;
}

void SimulatedDisk::set(Table table, const std::string& key, std::optional<std::string> value) {
  const auto [entry, added] = entries(table).try_emplace(key);
  table_undo_.push_back(
      {writes_, table, key, added ? std::nullopt : std::optional(std::move(entry->second))});
  if (value) {
    entry->second = std::move(*value);
  } else {
    entries(table).erase(entry);
  }
}

void SimulatedDisk::write(const WriteBatch& batch) {
  ++writes_;
  for (const auto& [action, table, key, value] : batch.entries()) {
    if (action != WriteBatch::Action::kErasePrefix) {
      set(table, key,
          action == WriteBatch::Action::kPut ? std::optional<std::string>(value.text())
                                             : std::nullopt);
      continue;
    }
    for (auto next = entries(table).lower_bound(key);
         next != entries(table).end() && next->first.starts_with(key);) {
      set(table, std::string(next++->first), std::nullopt);
    }
  }
}

Task<> SimulatedDisk::wait_for_platter() {
  co_await runtime_->sleep(100us + world_.up_to(world_.one_in(50) ? 100ms : 2ms));
  if (!std::exchange(sync_fails_, false)) co_return;
  cut_power();
  throw DiskFailure(DiskFailure::Kind::kBroken, "sync failed");
}

Task<> SimulatedDisk::sync_tables() {
  const uint64_t through = writes_;
  co_await wait_for_platter();
  while (!table_undo_.empty() && table_undo_.front().batch <= through) table_undo_.pop_front();
}

Task<> SimulatedDisk::sync_files() {
  const uint64_t through = writes_;
  co_await wait_for_platter();
  while (!file_undo_.empty() && file_undo_.front().number <= through) file_undo_.pop_front();
}

void SimulatedDisk::read_file(const std::string& name, uint64_t offset, ByteSpan out) {
  std::ranges::fill(out, uint8_t{0});
  if (const auto file = files_.find(name); file != files_.end()) {
    copy_overlap(view_of(file->second), 0, out, offset);
  }
}

bool SimulatedDisk::write_file(const std::string& name, uint64_t offset, ByteView bytes) {
  if (room == Room::kNone) return false;
  std::string& file = files_[name];
  file.resize(std::max<size_t>(file.size(), offset + bytes.size()));
  file_undo_.push_back({++writes_, name, offset, file.substr(offset, bytes.size())});
  file.replace(offset, bytes.size(), text_of(bytes));
  return true;
}

void SimulatedDisk::punch_file(const std::string& name, uint64_t offset, uint64_t length) {
  if (files_.contains(name)) std::ignore = write_file(name, offset, Bytes::zeros(length).span());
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
  const uint64_t free = room == Room::kOnlyReserve ? kMiB : 0;
  return {kGiB, room == Room::kPlenty ? kGiB : free, 0};
}

}  // namespace lhrs
