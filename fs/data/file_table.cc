#include "fs/data/file_table.h"

#include "fs/data/open_file.h"

namespace lhrs {

std::shared_ptr<OpenFile> FileTable::find(InodeId id) const {
  const auto found = files.find(id);
  return found == files.end() ? nullptr : found->second.lock();
}

std::shared_ptr<OpenFile> FileTable::open(InodeId id) {
  auto file = find(id);
  if (!file) files[id] = file = std::make_shared<OpenFile>(*this, id);
  return file;
}

Task<> FileTable::send_delegated() {
  const auto send = [](std::shared_ptr<OpenFile> file) -> Task<Status> {
    co_return co_await file->send_delegated();
  };
  std::vector<Task<Status>> sends;
  for (const InodeId id : std::exchange(delegated, {})) {
    if (auto file = find(id); file) sends.push_back(send(std::move(file)));
  }
  std::ignore = co_await all_ok(catalog.client().runtime(), std::move(sends), kBlocksAtOnce);
}

}  // namespace lhrs
