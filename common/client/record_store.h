#pragma once

#include <functional>
#include <optional>
#include <string>

#include "common/client/client.h"

namespace lhrs {

// Keys and values in the volume's third LH*RS file. The client must be connected.
class RecordStore {
 public:
  explicit RecordStore(Client& client) : client_(client) {}

  // Changes are on disk when they return. The first one makes the file.
  Task<Status> put(std::string key, std::string value);
  Task<Result<std::optional<std::string>>> get(std::string key);
  // False if there was no such record.
  Task<Result<bool>> erase(std::string key);

  // The buckets apply it.
  struct Filter {
    std::string key_prefix;
    std::string value_contains;
  };
  // In no order. A record that exists throughout is seen once; lost ones fail the scan at its end.
  using Visitor = std::function<void(std::string_view key, std::string_view value)>;
  Task<Status> scan(Filter filter, Visitor visit);

 private:
  bool made() const {
    return raw(FileId::kRecords) < client_.locator().map().volume().files_size();
  }
  Task<Result<bool>> exists();
  Task<Status> change(pb::Write request, pb::Change::Kind kind, std::string key, Bytes value);

  Client& client_;
};

}  // namespace lhrs
