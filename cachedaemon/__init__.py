"""File sync and CDN caching for many devices behind one narrow link."""
