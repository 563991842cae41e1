#include <fmt/format.h>

#include "common/addressing/settings.h"
#include "fs/cli/commands.h"
#include "fs/cli/output.h"

namespace lhrs {
namespace {

template <class T>
Result<T> on_store(const Volume& volume, const std::function<Task<Result<T>>(RecordStore&)>& call) {
  LET(const auto link, Link::connected(volume));
  RecordStore store(link->client);
  return link->runtime.run(call(store));
}

Error no_record(const std::string& key) {
  return invalid("no record has the key " + quote(key) + "; lhrsfs record scan lists them");
}

}  // namespace

Status put_record(const Volume& volume, const std::string& key, std::optional<std::string> value) {
  if (!value) {
    // One byte more than fits, so that a longer value is refused and not cut.
    value.emplace(kLargestRecord + 1, '\0');
    value->resize(std::fread(value->data(), 1, value->size(), stdin));
    if (std::ferror(stdin) != 0) return system_error("read", "standard input");
  }
  return on_store<Ok>(volume, [&](RecordStore& store) { return store.put(key, *value); });
}

Status get_record(const Volume& volume, const std::string& key) {
  LET(const auto value, on_store<std::optional<std::string>>(
                            volume, [&](RecordStore& store) { return store.get(key); }));
  if (!value) return no_record(key);
  std::fwrite(value->data(), 1, value->size(), stdout);
  return flush_output();
}

Status delete_record(const Volume& volume, const std::string& key) {
  LET(const bool existed,
      on_store<bool>(volume, [&](RecordStore& store) { return store.erase(key); }));
  return existed ? Status(Ok{}) : no_record(key);
}

Status scan_records(const Volume& volume, const RecordStore::Filter& filter, bool keys_only) {
  TRY(on_store<Ok>(volume, [&](RecordStore& store) {
    return store.scan(filter, [keys_only](std::string_view key, std::string_view value) {
      fmt::print("{}{}\n", on_one_line(key), keys_only ? "" : "\t" + on_one_line(value));
    });
  }));
  return flush_output();
}

}  // namespace lhrs
